//! The access log. Each worker gathers its lines in a buffer of its own, which a thread writes when
//! it is full or after a moment. So a slow disk holds no request up, and no line costs a wake-up.

mod line;

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::{Arc, Weak};
use std::thread::Thread;
use std::time::Duration;

use offramp_config::problem::warn_rarely;
use offramp_config::{CompiledSite, Log, LogFormat, Problem};
use offramp_transport::workers::PerWorker;
use parking_lot::Mutex;

use line::Clock;

use crate::node::metrics::Record;

/// A buffer is written when it has this many bytes, or has waited this long.
const FULL: usize = 64 << 10;
const MOMENT: Duration = Duration::from_millis(100);
/// How many bytes of one worker may wait for the disk. Further lines are dropped, with a warning.
const BACKLOG: usize = 16 << 20;

#[derive(Clone)]
pub struct AccessLog {
    shared: Arc<Shared>,
    writer: Thread,
}

struct Shared {
    buffers: PerWorker<Mutex<Buffer>>,
    /// Http2Connection while lines are written, so that each worker's stay in order.
    output: Mutex<Output>,
}

#[derive(Default)]
struct Buffer {
    lines: Vec<u8>,
    clock: Clock,
}

struct Output {
    file: Box<dyn Write + Send>,
    /// It changes places with a worker's buffer.
    spare: Vec<u8>,
}

impl AccessLog {
    pub fn start(settings: &Log) -> Result<Self, Problem> {
        let output = Output { file: open(settings)?, spare: Vec::new() };
        let shared = Arc::new(Shared { buffers: PerWorker::default(), output: output.into() });
        let weak = Arc::downgrade(&shared);
        let thread = std::thread::Builder::new().name("access log".into());
        let thread = thread
            .spawn(move || keep_writing(&weak))
            .map_err(|error| Problem::new(format!("could not start the access log: {error}")))?;
        Ok(Self { shared, writer: thread.thread().clone() })
    }

    /// It may wait for the disk. If the file cannot be opened, lines go on to the old one.
    pub fn reopen(&self, settings: &Log) -> Result<(), Problem> {
        let file = open(settings)?;
        let mut output = self.shared.output.lock();
        self.shared.write_to(&mut output);
        output.file = file;
        Ok(())
    }

    pub(crate) fn write<'s>(
        &self,
        settings: &Log,
        record: &Record<'_>,
        site: impl FnOnce() -> Option<&'s Arc<CompiledSite>>,
    ) {
        if settings.access.is_none() {
            return;
        }
        let Buffer { lines, clock } = &mut *self.shared.buffers.own().lock();
        let before = lines.len();
        if before >= BACKLOG {
            return warn_rarely("the access log cannot keep up, and loses lines".into());
        }
        match settings.format {
            LogFormat::Combined => record.write_combined(lines, clock),
            LogFormat::Json => record.write_json(lines, site().and_then(|site| site.hosts.first())),
        }
        if before < FULL && lines.len() >= FULL {
            self.writer.unpark();
        }
    }

    /// Waits a little for the lines so far to be written.
    pub fn flush(&self) {
        let (shared, (sender, flushed)) = (self.shared.clone(), std::sync::mpsc::channel());
        let flush = move || {
            shared.write_to(&mut shared.output.lock());
            sender.send(())
        };
        if std::thread::Builder::new().spawn(flush).is_ok() {
            let _ = flushed.recv_timeout(Duration::from_secs(1));
        }
    }
}

fn open(settings: &Log) -> Result<Box<dyn Write + Send>, Problem> {
    match settings.access.as_deref() {
        None => Ok(Box::new(io::sink())),
        Some(path) if path == Path::new("-") => Ok(Box::new(io::stdout())),
        Some(path) => match File::options().create(true).append(true).open(path) {
            Ok(file) => Ok(Box::new(file)),
            Err(error) => Err(Problem::new(format!(
                "could not open the access log {}: {error}",
                path.display()
            ))
            .help("its folder must exist, and be writable")),
        },
    }
}

fn keep_writing(shared: &Weak<Shared>) {
    while let Some(shared) = shared.upgrade() {
        std::thread::park_timeout(MOMENT);
        shared.write_to(&mut shared.output.lock());
    }
}

impl Shared {
    fn write_to(&self, Output { file, spare }: &mut Output) {
        for buffer in self.buffers.iter() {
            std::mem::swap(&mut buffer.lock().lines, spare);
            if let Err(error) = file.write_all(spare).and_then(|()| file.flush()) {
                warn_rarely(format!("could not write the access log: {error}"));
            }
            spare.clear();
            spare.shrink_to(4 * FULL);
        }
    }
}
