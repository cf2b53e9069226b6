//! The memory that request bodies take while they are held for a decision.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::limits::Limits;
use crate::budget::share::{NoRoom, Owner, Shares};
use crate::denial::{Denial, Reason};

/// Who holds how much of `limits.inspected_total`, across all workers.
#[derive(Clone)]
pub struct Inspected(Arc<Mutex<Shares<usize>>>);

/// The bytes of one body. They count against their owner's share until the last copy is dropped.
pub struct InspectedBody {
    bytes: Vec<u8>,
    /// The largest that this body may be.
    pub limit: usize,
    counted: usize,
    owner: Owner,
    all: Inspected,
}

impl Default for Inspected {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Shares::new(0))))
    }
}

impl Inspected {
    pub fn begin(&self, owner: Owner, limit: usize) -> InspectedBody {
        InspectedBody { bytes: Vec::new(), limit, counted: 0, owner, all: self.clone() }
    }
}

impl InspectedBody {
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Keeps `data` even when it refuses, because shadow mode forwards the body all the same.
    pub fn add(&mut self, data: &[u8], to_come: usize, limits: &Limits) -> Result<(), Denial> {
        if self.bytes.spare_capacity_mut().len() < data.len() {
            // Doubling, but not past the body's end.
            self.bytes.reserve_exact(data.len() + self.bytes.len().min(to_come));
        }
        self.bytes.extend_from_slice(data);

        // However low the total is set, one body of the largest size fits beside the reserve.
        let least = self.limit + self.limit / 8;
        let mut shares = self.all.0.lock();
        shares.set_capacity(limits.inspected_total.max(least));
        shares.take(self.owner, data.len()).map_err(no_room)?;
        self.counted += data.len();
        Ok(())
    }
}

fn no_room(why: NoRoom) -> Denial {
    let cause = match why {
        NoRoom::Full => "limits.inspected_total is reached",
        NoRoom::OverShare => "this subject has its share of limits.inspected_total",
    };
    Reason::Unavailable
        .because("too many request bodies are being read; try again shortly")
        .caused_by(cause)
}

impl From<InspectedBody> for Bytes {
    fn from(body: InspectedBody) -> Self {
        Self::from_owner(body)
    }
}

impl AsRef<[u8]> for InspectedBody {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for InspectedBody {
    fn drop(&mut self) {
        self.all.0.lock().release(self.owner, self.counted);
    }
}
