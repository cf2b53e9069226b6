//! Asks the processor for memory that is about to be read.
//!
//! Between two steps of a request come those of many others, and the kernel, so each step finds
//! its state gone from the cache. Asked for at once, it comes in about the time of one miss.

use std::pin::Pin;
use std::task::{Context, Poll};

const CACHE_LINE: usize = 64;

#[inline]
pub fn prefetch<T: ?Sized>(value: &T) {
    prefetch_at(std::ptr::from_ref(value).cast(), size_of_val(value));
}

/// Reads nothing, so any address is safe.
#[inline]
pub fn prefetch_at(start: *const u8, size: usize) {
    for line in 0..=size / CACHE_LINE {
        branches::prefetch_read_data::<_, 0>(start.wrapping_add(line * CACHE_LINE));
    }
}

pin_project_lite::pin_project! {
    /// A future whose state is fetched before each poll.
    pub struct Prefetched<F> {
        #[pin]
        pub future: F,
    }
}

impl<F: Future> Future for Prefetched<F> {
    type Output = F::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        prefetch(&self.future);
        self.project().future.poll(cx)
    }
}
