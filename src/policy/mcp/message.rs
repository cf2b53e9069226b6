//! One JSON-RPC message, read so that no server can take it for another.

use serde_json::Value;

use super::catalogue::Kind;
use crate::denial::{Denial, Reason};
use crate::support::json::{Json, Object};
use crate::support::text::{quoted, shortened};

const NOTIFICATIONS: &str = "notifications/";
const LONGEST_METHOD: usize = 128;
const LONGEST_ID: usize = 256;

/// The methods of the specification, and what each asks of a token.
const METHODS: [(&str, Class); 19] = [
    ("tools/call", Class::Use(Kind::Tool)),
    ("resources/read", Class::Use(Kind::Resource)),
    ("prompts/get", Class::Use(Kind::Prompt)),
    ("initialize", Class::Lifecycle),
    ("server/discover", Class::Lifecycle),
    ("ping", Class::Lifecycle),
    ("tools/list", Class::List),
    ("prompts/list", Class::List),
    ("resources/list", Class::List),
    ("resources/templates/list", Class::List),
    ("completion/complete", Class::Complete),
    ("resources/subscribe", Class::Subscribe),
    ("resources/unsubscribe", Class::Subscribe),
    ("subscriptions/listen", Class::Listen),
    ("logging/setLevel", Class::Other),
    ("tasks/get", Class::Other),
    ("tasks/list", Class::Other),
    ("tasks/result", Class::Other),
    ("tasks/cancel", Class::Other),
];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Class {
    Reply,
    Notification,
    Lifecycle,
    List,
    /// Of one tool, prompt or resource.
    Use(Kind),
    Complete,
    Subscribe,
    Listen,
    Other,
}

pub struct Message<'j> {
    pub(super) class: Class,
    /// Empty for a reply.
    pub(super) method: &'j str,
    pub(super) params: &'j Object<'j>,
    /// One of a fixed list, for metrics.
    label: &'static str,
}

/// What a refusal, the audit log and the metrics say of a message. It has none of the arguments.
#[derive(Default)]
pub struct Summary {
    /// Of a request. Null for anything else.
    pub id: Value,
    pub method: Option<String>,
    /// One of a fixed list. `None` if the message could not be read.
    pub method_label: Option<&'static str>,
    pub tool: Option<String>,
    pub is_tool_configured: bool,
}

pub(super) fn malformed(why: impl Into<std::borrow::Cow<'static, str>>) -> Denial {
    Reason::BadRequest.because(why)
}

impl<'j> Message<'j> {
    /// Fills `summary` as far as it gets, so that a refusal can name the request.
    pub fn read(root: &'j Object<'j>, summary: &mut Summary) -> Result<Self, Denial> {
        let (id, method) = (root.get("id")?, root.get("method")?);
        if let Some(id) = method.and(id) {
            summary.id = id_of(id)?;
        }
        if root.get("jsonrpc")?.and_then(Json::as_text) != Some("2.0") {
            return Err(malformed("the message needs \"jsonrpc\": \"2.0\""));
        }
        let params = root.get("params")?;
        let message = match (method, root.get("result")?, root.get("error")?) {
            (Some(Json::Text(method)), None, None) => Self::call(method, id.is_some(), params)?,
            (None, Some(_), None) if id.is_some() && params.is_none() => Self::REPLY,
            (None, None, Some(_)) if params.is_none() => Self::REPLY,
            _ => {
                return Err(malformed(
                    "a message has exactly one of a method, a result with an id, and an error",
                ));
            }
        };
        summary.method = Some(message.method).filter(|it| !it.is_empty()).map(str::to_owned);
        summary.method_label = Some(message.label);
        if message.class == Class::Use(Kind::Tool) {
            summary.tool = Some(shortened(message.target(Kind::Tool)?).into_owned());
        }
        Ok(message)
    }

    const REPLY: Self =
        Self { class: Class::Reply, method: "", params: Object::EMPTY, label: "(reply)" };

    fn call(method: &'j str, has_id: bool, params: Option<&'j Json<'j>>) -> Result<Self, Denial> {
        let (label, class) = match METHODS.iter().find(|(known, _)| *known == method) {
            Some(known) => *known,
            None if !is_plain(method) => {
                return Err(malformed(format!(
                    "the method {} could be read as another",
                    quoted(method)
                )));
            }
            None if method.starts_with(NOTIFICATIONS) && !has_id => {
                ("(notification)", Class::Notification)
            }
            None => ("(other)", Class::Other),
        };
        if !has_id && class != Class::Notification {
            return Err(malformed(format!(
                "{} needs an id; only notifications/* have none",
                quoted(method)
            )));
        }
        Ok(Self { class, method, params: as_object(params, "params")?, label })
    }

    /// The name or URI of what it uses.
    pub(super) fn target(&self, kind: Kind) -> Result<&'j str, Denial> {
        text(self.params, kind.member())
    }
}

/// False for a method that a server which ignores case or tidies names could take for a known one.
fn is_plain(method: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = u8> {
        name.bytes().filter(u8::is_ascii_alphanumeric).map(|byte| byte.to_ascii_lowercase())
    }
    (1..=LONGEST_METHOD).contains(&method.len())
        && method.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-$".contains(&byte))
        && !method.contains("..")
        && !METHODS.iter().any(|(known, _)| letters(known).eq(letters(method)))
}

fn id_of(id: &Json) -> Result<Value, Denial> {
    let id = match id {
        Json::Text(text) if text.len() <= LONGEST_ID => Some(text.as_ref().into()),
        Json::Integer(number) => serde_json::Number::from_i128(*number).map(Value::from),
        _ => None,
    };
    id.ok_or_else(|| {
        malformed("a request's id is a whole number, or a string of at most 256 bytes")
    })
}

pub(super) fn text<'j>(object: &'j Object<'j>, key: &str) -> Result<&'j str, Denial> {
    let text = object.get(key)?.and_then(Json::as_text).filter(|text| !text.is_empty());
    text.ok_or_else(|| malformed(format!("the request needs \"{key}\" as a string")))
}

/// Empty if there is no such member.
pub(super) fn member<'j>(object: &'j Object<'j>, key: &str) -> Result<&'j Object<'j>, Denial> {
    as_object(object.get(key)?, key)
}

fn as_object<'j>(value: Option<&'j Json<'j>>, key: &str) -> Result<&'j Object<'j>, Denial> {
    match value {
        None | Some(Json::Null) => Ok(Object::EMPTY),
        Some(Json::Object(object)) => Ok(object),
        Some(_) => Err(malformed(format!("\"{key}\" must be an object"))),
    }
}
