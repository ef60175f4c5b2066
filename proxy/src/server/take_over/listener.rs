//! The old process's part: it listens for a new one, and hands over to it.

use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use nix::unistd::geteuid;
use offramp_cache::purge::Known;
use offramp_config::{Config, Problem};
use offramp_transport::listen::Ports;
use offramp_transport::sys;
use sd_notify::NotifyState;
use tokio::io::AsyncReadExt;
use tokio::net::{UnixListener, UnixStream};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tracing::{error, info, warn};

use super::{Channel, Message, PATIENCE, channel, send_purges, share_purges};
use crate::admin::Managed;
use crate::server::notify;

const RETRY: Duration = Duration::from_millis(100);
/// How long a caller gets to say what it wants.
const GREETING: Duration = Duration::from_secs(5);
const FLAG: &str = "--take-over";

pub struct Listener {
    socket: Option<UnixListener>,
    /// As it was at the start. The kernel's answer changes when the file is replaced.
    program: io::Result<PathBuf>,
}

/// A new process that is ready, and the purges that it knows.
type Successor = (Channel, Known);

impl Listener {
    pub fn open(config: &Config) -> Self {
        let listener = channel::listen(config)
            .inspect_err(|error| warn!("this process cannot be taken over: {error}"));
        // A link that is moved from release to release must be followed anew.
        let called =
            std::env::args_os().next().map(PathBuf::from).filter(|called| called.is_absolute());
        Self { socket: listener.ok(), program: called.map_or_else(std::env::current_exe, Ok) }
    }

    /// Returns when another process has taken over.
    pub async fn attend(self, node: &Arc<Managed>, ports: &Ports) {
        let (successor, requester) = loop {
            let (caller, message) = self.next_caller().await;
            let outcome = match message {
                Message::TakeOver => {
                    hand_over(node, ports, caller).await.map(|successor| (successor, None))
                }
                Message::Upgrade => match self.upgrade(node, ports).await {
                    Ok(successor) => Ok((successor, Some(caller))),
                    Err(problem) => Err(caller.fail(problem).await),
                },
                _ => continue,
            };
            match outcome {
                Ok(ready) => break ready,
                Err(problem) => {
                    error!("a new process has failed, and this one carries on: {problem}")
                }
            }
        };
        // The new process is about to take its name.
        drop(self);
        make_way(node, successor, requester).await;
    }

    /// Anyone on the host can connect, so only root and the node's own user are heard.
    async fn next_caller(&self) -> (Channel, Message) {
        let Some(listener) = &self.socket else { return std::future::pending().await };
        loop {
            let Ok(caller) = listener.accept().await.and_then(|(stream, _)| Channel::new(stream))
            else {
                sleep(RETRY).await;
                continue;
            };
            if [0, geteuid().as_raw()].contains(&caller.other.uid())
                && let Ok(Ok(message)) = timeout(GREETING, caller.next()).await
            {
                return (caller, message);
            }
        }
    }

    async fn upgrade(&self, node: &Arc<Managed>, ports: &Ports) -> Result<Successor, Problem> {
        let mut lifeline = self
            .spawn()
            .map_err(|error| Problem::new(format!("could not start the new process: {error}")))?;
        let arrival = async {
            loop {
                match self.next_caller().await {
                    (caller, Message::TakeOver) => return caller,
                    (caller, _) => {
                        _ = caller.fail(Problem::new("another upgrade is under way")).await
                    }
                }
            }
        };
        let failed = |what: &str| {
            Err(Problem::new(format!("the new process {what}")).help("the node's log says more"))
        };
        tokio::select! {
            caller = arrival => hand_over(node, ports, caller).await,
            _ = lifeline.read_u8() => failed("ended before it took over"),
            () = sleep(PATIENCE) => failed("does not answer"),
        }
    }

    /// The result is closed when the process ends.
    fn spawn(&self) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        let program = self.program.as_ref().map_err(|error| io::Error::other(error.to_string()))?;
        let mut command = Command::new(program);
        command.args(std::env::args_os().skip(1).filter(|word| word != FLAG)).arg(FLAG);
        sys::spawn_orphan(command.stdin(OwnedFd::from(theirs.into_std()?)))?;
        Ok(ours)
    }
}

/// Takes a new process as far as it can go while this one serves.
async fn hand_over(
    node: &Arc<Managed>,
    ports: &Ports,
    channel: Channel,
) -> Result<Successor, Problem> {
    let failed = |error: io::Error| Problem::new(error.to_string());
    let expect = async |is_it: fn(&Message) -> bool| match channel.expect().await.map_err(failed)? {
        message if is_it(&message) && !node.array.draining.is_cancelled() => Ok(()),
        Message::Failed(problem) => Err(problem),
        _ => {
            let cause = "the running process is stopping, or does not understand the new one";
            Err(channel.fail(Problem::new(cause)).await)
        }
    };
    welcome(node, ports, &channel).await.map_err(failed)?;
    expect(|message| matches!(message, Message::Prepared)).await?;
    let mut known = Known::new();
    let ready = async {
        give_store(node, &channel, &mut known).await.map_err(failed)?;
        expect(|message| matches!(message, Message::Ready)).await
    };
    if let Err(problem) = ready.await {
        drop(channel);
        while !node.cache.store.reclaim() {
            sleep(RETRY).await;
        }
        return Err(problem);
    }
    Ok((channel, known))
}

async fn welcome(node: &Managed, ports: &Ports, channel: &Channel) -> io::Result<()> {
    let (ports, descriptors): (Vec<_>, Vec<_>) = ports.copies()?.into_iter().unzip();
    let ticket_keys = node.certificates.ticket_keys.borrow().clone();
    channel.send(&Message::Welcome { ports, ticket_keys }).await?;
    for descriptor in &descriptors {
        channel.send_descriptor(descriptor).await?;
    }
    Ok(())
}

async fn give_store(node: &Managed, channel: &Channel, known: &mut Known) -> io::Result<()> {
    node.cache.store.release().await?;
    channel.send(&Message::Released).await?;
    let copy = async {
        send_purges(channel, node, known).await?;
        for file in node.cache.store.export() {
            channel.send(&Message::Object).await?;
            channel.send_frame(&file).await?;
            tokio::task::yield_now().await;
        }
        channel.send(&Message::Copied).await
    };
    match copy.await {
        // A process that has failed has said why, and that is read next.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        copied => copied,
    }
}

async fn make_way(
    node: &Arc<Managed>,
    (channel, mut known): Successor,
    requester: Option<Channel>,
) {
    let _busy = node.tasks.token();
    let pid = channel.other.pid().unwrap_or_default();
    info!(
        "process {pid} has taken over; this one ends with the last of its {} connections",
        node.tasks.len() - 1
    );
    notify(&[NotifyState::MainPid(pid as u32)]);
    node.make_way();
    let stepping = node.clone();
    let _ = spawn_blocking(move || {
        stepping.datapath.iter().for_each(|datapath| datapath.step_aside(&stepping.config.load()))
    })
    .await;
    let finish = async {
        send_purges(&channel, node, &mut known).await?;
        channel.send(&Message::Yours { is_drained: node.drain.is_by_operator() }).await?;
        // It sends its purges once it is in charge.
        channel.expect().await
    };
    let answer = match finish.await {
        Ok(Message::Purges(missing, known)) => {
            node.array.catch_up(&missing, &known);
            Message::Upgraded { pid }
        }
        _ => {
            error!("process {pid} has failed just after it took over; start the node again");
            let cause = "but it takes no clients, since the new one has failed after taking over";
            Message::Failed(Problem::new(cause).help("start the node again"))
        }
    };
    if let Some(requester) = requester {
        let _ = requester.send(&answer).await;
    }
    tokio::spawn(share_purges(channel, node.node.clone(), known));
}
