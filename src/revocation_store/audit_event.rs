//! How a revocation or a restore stands in the audit log.

use crate::audit::{Event, Kind, Outcome};
use crate::revocation::{Level, Record};

pub fn kind(record: &Record) -> Kind {
    match record {
        Record::Revocation(_) => Kind::Revocation,
        Record::Restore(_) => Kind::Restore,
    }
}

/// The target also goes where a search for its token, subject or task will find it.
pub fn of(record: &Record) -> Event {
    let (level, target) = record.target();
    let target_if = |wanted| (level == wanted).then_some(target);
    let event = Event::new(kind(record), Outcome::Success)
        .text("level", level.name())
        .text("target", target)
        .text("token_id", target_if(Level::Token))
        .text("subject", target_if(Level::Agent).or(target_if(Level::Chain)))
        .text("task_id", target_if(Level::Task));
    match record {
        Record::Revocation(revocation) => {
            let conditions = &revocation.conditions;
            let mut event = event
                .value("reach", &revocation.reach)
                .text("source", &*revocation.source)
                .text("signed_by", revocation.signed_by())
                .text("detail", revocation.reason.as_deref())
                .text("revocation_id", &*revocation.id().to_string());
            for (name, time) in
                [("until", conditions.until), ("issued_before", conditions.issued_before)]
            {
                if let Some(time) = time {
                    event = event.value(name, time);
                }
            }
            event
        }
        Record::Restore(restore) => {
            let ids: Vec<_> = restore.lift.ids.iter().map(ToString::to_string).collect();
            event
                .value("lifts", ids)
                .text("signed_by", &*restore.signed_by)
                .text("detail", restore.reason.as_deref())
        }
    }
}
