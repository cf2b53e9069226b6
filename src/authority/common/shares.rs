//! Dividing what is bounded among apps and members, so that none can use up what the others need.
//!
//! An owner may take one more only while it holds fewer than are still free. So one alone stops at
//! half, a second at half of the rest, and an idle owner reserves nothing. Packet switches divide
//! their buffers by the same rule, under the name "dynamic thresholds".

use std::fmt;

use rusqlite::{Connection, OptionalExtension};

use super::problem::Problem;

/// The tables whose rows are counted by owner, each with the column that names the owner.
const COUNTED: [(&str, &str); 6] = [
    ("launch_tokens", "app_id"),
    ("agents", "app_id"),
    ("delegations", "app_id"),
    ("spent", "owner"),
    ("community_tokens", "requested_by"),
    ("revocation_owners", "owner"),
];

/// Whose share something counts against.
#[derive(Clone, PartialEq)]
pub enum Owner {
    /// The admin itself, who may use all that is free.
    Admin,
    /// The agents that the admin launched. Together they have the share of one app.
    AdminsAgents,
    App(String),
    /// A member of the HearthNet community, by its node id.
    Member(String),
}

/// How much of one bounded thing is in use.
pub struct Usage {
    /// By the owner in question.
    pub held: usize,
    pub total: usize,
    pub limit: usize,
}

impl Owner {
    pub fn of_session(app_id: Option<&str>) -> Self {
        app_id.map_or(Self::Admin, |id| Self::App(id.to_owned()))
    }

    pub fn of_agent(app_id: Option<&str>) -> Self {
        app_id.map_or(Self::AdminsAgents, |id| Self::App(id.to_owned()))
    }

    /// What stands in a table's column for the owner.
    pub fn id(&self) -> Option<&str> {
        match self {
            Self::Admin | Self::AdminsAgents => None,
            Self::App(id) | Self::Member(id) => Some(id),
        }
    }

    /// Fails unless the owner may take one more. The error names `what` is bounded, and `bound`.
    pub fn check_share(&self, usage: Usage, what: &str, bound: &str) -> Result<(), Problem> {
        let Usage { held, total, limit } = usage;
        let free = limit.saturating_sub(total);
        let cause = if free == 0 {
            format!("{what} is full: it holds {total}, and {bound} is {limit}")
        } else if held >= free && *self != Self::Admin {
            format!(
                "the share of {self} in {what} is used up: it is {held}, and {bound} is {limit}"
            )
        } else {
            return Ok(());
        };
        Err(Problem::unavailable(format!("{cause}; try again when some have expired")))
    }

    /// Fails unless the owner may add a row. Old rows are never evicted to make room, since they
    /// may still be needed.
    pub fn check_room(
        &self,
        db: &Connection,
        table: &'static str,
        max_rows: u32,
    ) -> Result<(), Problem> {
        let usage = self.usage(db, table, max_rows as usize)?;
        self.check_share(usage, &format!("the table of {table}"), "max_rows")
    }

    pub fn usage(&self, db: &Connection, table: &str, limit: usize) -> rusqlite::Result<Usage> {
        let held: Option<u32> = db
            .prepare_cached("SELECT held FROM shares WHERE table_name = ? AND owner = ?")?
            .query_row([table, self.id().unwrap_or_default()], |row| row.get(0))
            .optional()?;
        let total: u32 = db
            .prepare_cached("SELECT coalesce(sum(held), 0) FROM shares WHERE table_name = ?")?
            .query_row([table], |row| row.get(0))?;
        Ok(Usage { held: held.unwrap_or(0) as usize, total: total as usize, limit })
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Admin => f.write_str("the admin"),
            Self::AdminsAgents => f.write_str("the admin's agents"),
            Self::App(id) => write!(f, "the app {id}"),
            Self::Member(id) => write!(f, "the member {id}"),
        }
    }
}

/// Counts the rows that are there, and makes triggers that keep the counts right. A count thus
/// changes in the same transaction as its table, and a crash cannot set them apart.
pub(super) fn start_counting(db: &Connection) -> rusqlite::Result<()> {
    for (table, column) in COUNTED {
        db.execute_batch(&format!(
            "INSERT INTO shares
                 SELECT '{table}', coalesce({column}, ''), count(*) FROM {table} GROUP BY 2;
             CREATE TRIGGER {table}_added AFTER INSERT ON {table} BEGIN
                 INSERT INTO shares VALUES ('{table}', coalesce(new.{column}, ''), 1)
                     ON CONFLICT DO UPDATE SET held = held + 1;
             END;
             CREATE TRIGGER {table}_removed AFTER DELETE ON {table} BEGIN
                 UPDATE shares SET held = held - 1
                     WHERE table_name = '{table}' AND owner = coalesce(old.{column}, '');
             END;"
        ))?;
    }
    Ok(())
}
