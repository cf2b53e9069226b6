//! Checks the chain from its first record to its last.

use std::ops::ControlFlow;

use anyhow::{bail, ensure};

use super::chain::{Flaw, Link};
use super::{Folder, Head};

pub struct Verified {
    pub first: u64,
    pub head: Head,
    /// Records that say that some events are missing.
    pub losses: u64,
}

/// What is known of a log from elsewhere.
#[derive(Clone, Copy, Default)]
pub struct Known {
    /// A head that was saved elsewhere, and that the chain must contain.
    pub head: Option<Head>,
    /// Where an archive starts, whatever its own records say of pruning.
    pub first: Option<u64>,
}

/// The error names the first record that is wrong.
pub fn verify(folder: &Folder, known: Known) -> anyhow::Result<Verified> {
    loop {
        let oldest = || Ok::<_, anyhow::Error>(folder.segments()?.first().map(|it| it.first));
        let before = oldest()?;
        let outcome = verify_once(folder, known);
        // A running sidecar may have pruned a segment from under us.
        if outcome.is_ok() || oldest()? == before {
            return outcome;
        }
    }
}

fn verify_once(folder: &Folder, known: Known) -> anyhow::Result<Verified> {
    // Read the noted head before the records, so that a running writer cannot put it ahead of them.
    let noted = folder.noted_head();
    let exported = known.head;
    let mut chain = Chain { known: [exported, noted], ..Chain::default() };
    let segments = folder.segments()?;
    for (index, segment) in segments.iter().enumerate() {
        let mut number = 0;
        let flaw = segment.read(|line| {
            number += 1;
            let is_being_written = index + 1 == segments.len() && !line.ends_with(b"\n");
            match Link::read(line) {
                Err(Flaw::Edited) if is_being_written && line.len() < 64 << 10 => {
                    ControlFlow::Continue(())
                }
                link => chain.add(link).map_or_else(ControlFlow::Break, ControlFlow::Continue),
            }
        })?;
        if let Some(flaw) = flaw {
            let expected = chain.head.map_or(segment.first, |head| head.seq.saturating_add(1));
            bail!("{} ({}:{number})", flaw.describe(expected, folder)?, segment.path.display());
        }
    }
    let (Some(first), Some(head)) = (chain.first, chain.head) else {
        bail!("there is no record in {}", folder.0.display());
    };
    let due = known.first.unwrap_or(chain.first_kept.max(1));
    ensure!(first <= due, "record {due} was removed: the log starts at {first}");
    if let Some(known) = chain.known.iter().flatten().find(|known| known.seq > head.seq) {
        bail!(
            "record {} was removed: the log ends at {}, and had reached {}",
            head.seq + 1,
            head.seq,
            known.seq
        );
    }
    if let Some(old) = exported.filter(|exported| exported.seq < first) {
        bail!(
            "record {} has been pruned, so that head proves nothing; export heads more often",
            old.seq
        );
    }
    Ok(Verified { first, head, losses: chain.losses })
}

#[derive(Default)]
struct Chain {
    known: [Option<Head>; 2],
    first: Option<u64>,
    head: Option<Head>,
    first_kept: u64,
    losses: u64,
}

enum Break {
    Unreadable(Flaw),
    OutOfTurn(u64),
    /// The record's own hash is right, but it names a different record as its predecessor.
    Unlinked,
    NotTheKnownHead(u64),
}

impl Chain {
    fn add(&mut self, link: Result<Link, Flaw>) -> Result<(), Break> {
        let link = link.map_err(Break::Unreadable)?;
        match self.head {
            Some(head) if head.seq != link.previous.seq => {
                return Err(Break::OutOfTurn(link.head.seq));
            }
            Some(head) if head != link.previous => return Err(Break::Unlinked),
            _ => {}
        }
        for known in self.known.iter().flatten() {
            if [link.previous, link.head].iter().any(|it| it.seq == known.seq && it != known) {
                return Err(Break::NotTheKnownHead(known.seq));
            }
        }
        self.first.get_or_insert(link.head.seq);
        self.head = Some(link.head);
        self.first_kept = link.first_kept.unwrap_or(self.first_kept);
        self.losses += u64::from(link.kind == super::Kind::Loss.name());
        Ok(())
    }
}

impl Break {
    fn describe(&self, expected: u64, folder: &Folder) -> anyhow::Result<String> {
        Ok(match *self {
            Self::Unreadable(Flaw::Edited) => {
                format!("record {expected} was edited: {}", Flaw::Edited)
            }
            Self::Unreadable(ref newer) => format!("record {expected} cannot be checked: {newer}"),
            Self::OutOfTurn(found) if found < expected => {
                format!(
                    "record {found} was reordered or repeated: it stands after {}",
                    expected - 1
                )
            }
            Self::OutOfTurn(found) => {
                let fate = if holds(folder, expected)? { "reordered" } else { "removed" };
                format!("record {expected} was {fate}: record {found} stands in its place")
            }
            Self::Unlinked => format!(
                "record {} was edited and hashed again: record {expected} follows another",
                expected - 1
            ),
            Self::NotTheKnownHead(seq) => {
                format!(
                    "the log was rewritten at or before record {seq}: that is not the head that was kept"
                )
            }
        })
    }
}

fn holds(folder: &Folder, seq: u64) -> anyhow::Result<bool> {
    let look = |line: &[u8]| match Link::read(line) {
        Ok(link) if link.head.seq == seq => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    };
    for segment in folder.segments()? {
        if segment.read(look)?.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}
