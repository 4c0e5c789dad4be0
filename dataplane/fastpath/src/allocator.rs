//! Keeps the process's resident size near what it uses.

/// `mi_option_purge_delay`, which the bindings do not name. Their version is pinned for that.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;

/// Has mimalloc give free pages back at once. It would otherwise keep them for seconds, which under
/// eviction is a third of the cache's size. Call this before other threads start.
pub fn return_memory_at_once() {
    // SAFETY: any value of this option is valid. It is not thread-safe, and the caller is alone.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, 0) };
}
