//! The allocator, and how much memory this process has taken.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

/// It saves 2% of a request's CPU against glibc's.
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

/// The resident bytes that no file backs, and that the kernel therefore cannot take back.
/// `None` if `/proc` is not mounted.
pub fn private_bytes() -> Option<u64> {
    // Kept open, because it is needed most when descriptors are running out too.
    static STATM: LazyLock<Option<File>> = LazyLock::new(|| File::open("/proc/self/statm").ok());
    let mut text = [0; 128];
    let length = STATM.as_ref()?.read_at(&mut text, 0).ok()?;
    let mut pages = str::from_utf8(&text[..length]).ok()?.split(' ').skip(1).map(str::parse::<u64>);
    let (resident, of_files) = (pages.next()?.ok()?, pages.next()?.ok()?);
    Some(resident.saturating_sub(of_files) * rustix::param::page_size() as u64)
}
