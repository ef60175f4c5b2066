//! What keeps a request's task cheap.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

/// Makes a future in its box. `Box::pin` would make it on the stack, and copy kilobytes that hold
/// nothing yet.
#[inline(always)]
pub fn boxed<F: Future>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::into_pin(Box::write(Box::new_uninit(), make()))
}

/// Lets the worker's other ready tasks run first, without asking the kernel for more.
///
/// Before a send, it makes a busy worker do all its parsing and then all its sending. Each finds
/// its code in the CPU's caches then. An idle worker goes on at once.
pub fn step_aside() -> impl Future<Output = ()> {
    let mut has_waited = false;
    poll_fn(move |cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}
