//! The threads that serve clients. Each has an event loop and timers of its own, and a connection
//! stays on one, so no request waits for another worker's lock.

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::runtime::{Builder, Handle, Runtime};
use tokio_util::sync::CancellationToken;

/// For the disk, and for looking up names. The workers share this many out.
const BLOCKING_THREADS: usize = 32;
const LEAST_BLOCKING_THREADS: usize = 8;
/// How long a worker that stops waits for its disk threads.
const LAST_WRITES: Duration = Duration::from_secs(1);

static COUNT: AtomicUsize = AtomicUsize::new(1);

thread_local! {
    /// A thread that is no worker counts as the first.
    static NUMBER: Cell<usize> = const { Cell::new(0) };
}

pub fn number() -> usize {
    NUMBER.get()
}

pub struct Workers {
    handles: Vec<Handle>,
    next: AtomicUsize,
}

/// Stops the other workers when it is dropped, and waits for them.
struct Threads {
    stop: CancellationToken,
    threads: Vec<JoinHandle<()>>,
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.stop.cancel();
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Workers {
    /// Runs `count` workers until `main` is done. The first is this thread, which runs `main`.
    pub fn run<T>(count: usize, main: impl AsyncFnOnce(Arc<Self>) -> T) -> io::Result<T> {
        COUNT.store(count.max(1), Relaxed);
        let runtime = || -> io::Result<Runtime> {
            let blocking = LEAST_BLOCKING_THREADS.max(BLOCKING_THREADS / count.max(1));
            Builder::new_current_thread().max_blocking_threads(blocking).enable_all().build()
        };
        let first = runtime()?;
        let mut handles = vec![first.handle().clone()];
        let mut others = Threads { stop: CancellationToken::new(), threads: Vec::new() };
        for number in 1..count {
            let (runtime, stop) = (runtime()?, others.stop.clone());
            handles.push(runtime.handle().clone());
            let work = move || {
                NUMBER.set(number);
                runtime.block_on(stop.cancelled());
                runtime.shutdown_timeout(LAST_WRITES);
            };
            let thread = std::thread::Builder::new().name(format!("worker {number}"));
            others.threads.push(thread.spawn(work)?);
        }
        let outcome = first.block_on(main(Arc::new(Self { handles, next: AtomicUsize::new(0) })));
        others.stop.cancel();
        first.shutdown_timeout(LAST_WRITES);
        Ok(outcome)
    }

    /// They take turns.
    pub fn next(&self) -> &Handle {
        &self.handles[self.next.fetch_add(1, Relaxed) % self.handles.len()]
    }

    pub fn all(&self) -> &[Handle] {
        &self.handles
    }
}

/// One value for each worker.
pub struct PerWorker<T>(Box<[Apart<T>]>);

/// No two share a cache line.
#[repr(align(128))]
struct Apart<T>(T);

impl<T> PerWorker<T> {
    pub fn new(mut make: impl FnMut() -> T) -> Self {
        Self((0..COUNT.load(Relaxed)).map(|_| Apart(make())).collect())
    }

    #[inline]
    pub fn own(&self) -> &T {
        &self.0.get(number()).unwrap_or(&self.0[0]).0
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|apart| &apart.0)
    }
}

impl<T: Default> Default for PerWorker<T> {
    fn default() -> Self {
        Self::new(T::default)
    }
}
