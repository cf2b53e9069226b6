//! The count of MCP messages, by method and tool.

use std::sync::Arc;

use parking_lot::RwLock;
use prometheus_client::encoding::EncodeLabelSet;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;

use crate::policy::mcp::Summary;

/// Callers choose the names of tools, so only this many count that the configuration does not have.
const MOST_UNCONFIGURED_TOOLS: usize = 200;

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
pub(super) struct Message {
    route: Arc<str>,
    method: &'static str,
    tool: Option<String>,
    reason: &'static str,
}

#[derive(Default)]
pub(super) struct Messages {
    pub counts: Family<Message, Counter>,
    unconfigured_tools: RwLock<foldhash::HashSet<String>>,
}

impl Messages {
    pub fn count(
        &self,
        route: &Arc<str>,
        summary: &Summary,
        reason: &'static str,
        is_allowed: bool,
    ) {
        let Some(method) = summary.method_label else { return };
        let tool = summary.tool.as_deref().map(|tool| {
            // The encoder does not escape a label's value.
            let is_plain =
                tool.bytes().all(|it| it.is_ascii_alphanumeric() || b"_-./:".contains(&it));
            let is_named =
                is_plain && (summary.is_tool_configured || self.has_room_for(tool, is_allowed));
            if is_named { tool } else { "(other)" }.to_owned()
        });
        self.counts
            .get_or_create(&Message { route: Arc::clone(route), method, tool, reason })
            .inc();
    }

    fn has_room_for(&self, tool: &str, may_add: bool) -> bool {
        if self.unconfigured_tools.read().contains(tool) {
            return true;
        }
        let mut known = self.unconfigured_tools.write();
        let is_added = may_add && known.len() < MOST_UNCONFIGURED_TOOLS;
        known.extend(is_added.then(|| tool.to_owned()));
        is_added
    }
}
