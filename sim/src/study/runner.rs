//! Takes a feed through many configurations, on all cores.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{channel, sync_channel};
use std::thread::ScopedJoinHandle;

use super::spool::Spool;
use crate::engine::{Engine, Outcome, Settings};
use crate::topology::Topology;
use crate::trace::{Access, Feed, TraceError};

const SPOOL_IN_MEMORY: usize = 64 << 20;
/// No more engines run at once than fit in this, by the estimate below.
const ENGINES_MEMORY: u64 = 512 << 20;
/// What an engine of the hungriest router takes, for each object or slice at a border.
const BYTES_FOR_A_PIECE: u64 = 600;

pub struct Runner<'a> {
    pub topology: &'a Topology,
    pub settings: &'a [Settings],
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

pub fn join<T>(worker: ScopedJoinHandle<'_, T>) -> T {
    worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn spool_failed(error: io::Error) -> TraceError {
    let folder = std::env::temp_dir();
    TraceError(format!(
        "could not keep the requests in {}: {error}\nhelp:  set TMPDIR to a folder with 30 bytes for each",
        folder.display()
    ))
}

impl Runner<'_> {
    /// All in one pass, so all are in memory at once. `watch` sees every batch, and the share that has been read.
    pub fn together(
        &self,
        feed: &mut dyn Feed,
        mut watch: impl FnMut(&[Access], Option<f64>),
    ) -> Result<Vec<Outcome>, TraceError> {
        let threads = cores().min(self.settings.len());
        std::thread::scope(|scope| {
            let start = |thread: usize| {
                let (sender, batches) = sync_channel::<Arc<Vec<Access>>>(4);
                let work = move || {
                    let mine = self.settings.iter().skip(thread).step_by(threads);
                    let mut engines: Vec<_> =
                        mine.map(|settings| Engine::new(self.topology, *settings)).collect();
                    for batch in batches {
                        for engine in &mut engines {
                            batch.iter().for_each(|access| engine.access(access));
                        }
                    }
                    Vec::from_iter(engines.iter().map(Engine::outcome))
                };
                (sender, scope.spawn(work))
            };
            let (senders, workers): (Vec<_>, Vec<_>) = (0..threads).map(start).unzip();
            loop {
                let batch = Arc::new(feed.next_accesses()?);
                if batch.is_empty() {
                    break;
                }
                // A worker that has gone has panicked, and joining it tells so.
                senders.iter().for_each(|sender| drop(sender.send(batch.clone())));
                watch(&batch, feed.progress());
            }
            drop(senders);
            let shares: Vec<_> = workers.into_iter().map(join).collect();
            let outcome = |index: usize| shares[index % threads][index / threads].clone();
            Ok((0..self.settings.len()).map(outcome).collect())
        })
    }

    /// A few at a time, from a copy of the requests. `watch` then sees no batch, and the share of all the work.
    pub fn in_turns(
        &self,
        feed: &mut dyn Feed,
        mut watch: impl FnMut(&[Access], Option<f64>),
    ) -> Result<Vec<Outcome>, TraceError> {
        let passes = self.settings.len() as f64 + 1.0;
        let mut spool = Spool::new(SPOOL_IN_MEMORY);
        let mut pieces = Pieces::default();
        let slice = self.settings.first().map_or(0, |settings| settings.slice);
        while let batch @ [_, ..] = &feed.next_accesses()?[..] {
            spool.push(batch).map_err(spool_failed)?;
            batch.iter().for_each(|access| pieces.add(access, slice));
            watch(batch, feed.progress().map(|share| share / passes));
        }
        let memory = pieces.stored(self.topology).saturating_mul(BYTES_FOR_A_PIECE).max(1);
        let threads = cores().min((ENGINES_MEMORY / memory) as usize).max(1);
        let (spool, taken) = (&spool, &AtomicUsize::new(0));
        let mut results = std::thread::scope(|scope| {
            let (sender, batches_done) = channel();
            let work = move || {
                let mut results = Vec::new();
                loop {
                    let index = taken.fetch_add(1, Relaxed);
                    let Some(settings) = self.settings.get(index) else { return Ok(results) };
                    let mut engine = Engine::new(self.topology, *settings);
                    for batch in spool.batches() {
                        batch?.iter().for_each(|access| engine.access(access));
                        let _ = sender.send(());
                    }
                    results.push((index, engine.outcome()));
                }
            };
            let workers: Vec<_> =
                std::iter::repeat_n(work, threads).map(|work| scope.spawn(work)).collect();
            for (done, ()) in batches_done.into_iter().enumerate() {
                watch(&[], Some((1.0 + done as f64 / spool.batches().len() as f64) / passes));
            }
            workers.into_iter().map(join).collect::<io::Result<Vec<_>>>().map_err(spool_failed)
        })?
        .concat();
        results.sort_by_key(|(index, _)| *index);
        Ok(results.into_iter().map(|(_, result)| result).collect())
    }
}

/// How much there is to store.
#[derive(Default)]
struct Pieces {
    /// Whole objects and slices, once for each time that they are read.
    read: u64,
    /// By object.
    counts: Vec<u32>,
}

impl Pieces {
    fn add(&mut self, access: &Access, slice: u64) {
        let count = |bytes: u64| bytes.checked_div(slice).unwrap_or(0) + 1;
        let object = access.request.object as usize;
        self.counts.resize(self.counts.len().max(object + 1), 0);
        self.counts[object] = count(access.len).try_into().unwrap_or(u32::MAX);
        self.read = self.read.saturating_add(count(access.request.bytes));
    }

    /// About the most that all borders could hold.
    fn stored(&self, topology: &Topology) -> u64 {
        let all: u64 = self.counts.iter().map(|count| u64::from(*count)).sum();
        self.read.min(all.saturating_mul(topology.borders().len() as u64))
    }
}
