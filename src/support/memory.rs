//! The allocator, which saves 2% of a request's CPU against glibc's.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Hands this thread's free pages back to the system. The allocator does that only while it is
/// being used, so a burst of tokens or connections would stay resident through the calm after it.
pub fn give_back() {
    // SAFETY: this only has the allocator `madvise` its own free pages away. It takes no pointer
    // and is thread-safe, and the `mimalloc` crate does not wrap it.
    #[allow(unsafe_code)]
    unsafe {
        libmimalloc_sys::mi_collect(true);
    }
}
