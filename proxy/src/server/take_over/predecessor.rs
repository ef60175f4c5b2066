//! The new process's part.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use nix::unistd::geteuid;
use offramp_cache::purge::Known;
use offramp_config::{Config, Problem, Saved};
use offramp_path::Node;
use offramp_transport::listen::Port;
use offramp_transport::tls::TicketKeys;
use tracing::{info, warn};

use super::{Channel, Message, share_purges};
use crate::admin::Managed;

/// What the old process gives at once.
#[derive(Default)]
pub struct Estate {
    pub ports: Vec<(Port, OwnedFd)>,
    pub ticket_keys: TicketKeys,
}

pub struct Predecessor {
    channel: Channel,
    /// The purges that it knows.
    known: Known,
}

fn failed(error: io::Error) -> Problem {
    Problem::new(format!("could not take the running node over: {error}"))
}

fn unexpected(message: Message) -> io::Error {
    match message {
        Message::Failed(problem) => io::Error::other(problem.cause),
        _ => io::Error::other("its answer is not understood"),
    }
}

impl Predecessor {
    /// `None` if no node runs from this file.
    pub async fn reach(config: &Config) -> Result<Option<(Self, Estate)>, Problem> {
        let Some(channel) = Channel::connect(config).map_err(failed)? else {
            info!("no process of this node answers, so this is an ordinary start");
            return Ok(None);
        };
        let uid = channel.other.uid();
        if uid != geteuid().as_raw() {
            let cause = format!("the running node has another user, with the id {uid}");
            return Err(Problem::new(cause)
                .help("run `offramp upgrade`, which has the node start the new process itself"));
        }
        let greet = async {
            channel.send(&Message::TakeOver).await?;
            let (listed, ticket_keys) = match channel.expect().await? {
                Message::Welcome { ports, ticket_keys } => (ports, ticket_keys),
                other => return Err(unexpected(other)),
            };
            let mut ports = Vec::new();
            for port in listed {
                ports.push((port, channel.next_descriptor().await?));
            }
            Ok(Estate { ports, ticket_keys })
        };
        let estate = greet.await.map_err(failed)?;
        Ok(Some((Self { channel, known: Known::new() }, estate)))
    }

    pub async fn give_up(&mut self, problem: Problem) -> Problem {
        self.channel.fail(problem).await
    }

    /// After this, the disk cache can be opened.
    pub async fn obtain_store(&mut self) -> Result<(), Problem> {
        self.channel.send(&Message::Prepared).await.map_err(failed)?;
        match self.channel.expect().await.map_err(failed)? {
            Message::Released => Ok(()),
            other => Err(failed(unexpected(other))),
        }
    }

    pub async fn copy_store(&mut self, node: &Node) -> Result<(), Problem> {
        match self.take_in(node).await.map_err(failed)? {
            Message::Copied => Ok(()),
            other => Err(failed(unexpected(other))),
        }
    }

    /// Returns the first message that is neither purges nor an object.
    async fn take_in(&mut self, node: &Node) -> io::Result<Message> {
        loop {
            match self.channel.expect().await? {
                Message::Purges(missing, known) => {
                    node.array.catch_up(&missing, &known);
                    self.known = known;
                }
                Message::Object => node.cache.store.import(&self.channel.next_frame().await?),
                other => return Ok(other),
            }
        }
    }

    /// After this, the old process takes no clients.
    pub async fn replace(mut self, node: &Arc<Managed>) -> Result<(), Problem> {
        self.channel.send(&Message::Ready).await.map_err(failed)?;
        match self.take_in(node).await.map_err(failed)? {
            Message::Yours { is_drained } => {
                node.drain.set_by_operator(node, is_drained).unwrap_or_else(|why| warn!("{why}"))
            }
            other => return Err(failed(unexpected(other))),
        }
        info!("took over from process {}", self.channel.other.pid().unwrap_or_default());
        tokio::spawn(share_purges(self.channel, node.node.clone(), self.known));
        // An operator may have changed a key there since this process read the file.
        let config = node.config.load();
        if let Some((file, text)) = config.source()
            && Saved::read(file).is_ok_and(|saved| saved.text != text)
            && let Err(problem) = node.editor.reload(node)
        {
            warn!("the config file has changed during the start: {problem}");
        }
        Ok(())
    }
}
