//! One process of a node takes over from another. They meet at a local socket that is named for the config file.
//!
//! ```text
//! new                          old
//! TakeOver  ---------------->
//!           <----------------  Welcome, and the listening sockets
//! Prepared  ---------------->  stops writing to the disk
//!           <----------------  Released, Purges, and the objects if there is no disk
//! Ready     ---------------->  takes no more clients
//!           <----------------  Purges, Yours
//! Purges    <--------------->  Purges, until the old one ends
//! ```
//!
//! Until `Yours` the old process serves, and it carries on if the new one fails.

mod channel;
mod listener;
mod predecessor;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use offramp_cache::purge::{Known, Purge};
use offramp_config::{Config, Problem};
use offramp_path::Node;
use offramp_transport::listen::Port;
use offramp_transport::tls::TicketKeys;
use serde::{Deserialize, Serialize};

use channel::Channel;
pub use channel::is_running;
pub use listener::Listener;
pub use predecessor::{Estate, Predecessor};

/// How long either process waits for the other's next step.
const PATIENCE: Duration = Duration::from_secs(60);
const PURGE_POLL: Duration = Duration::from_millis(10);

/// In JSON, so that releases can add fields.
#[derive(Serialize, Deserialize)]
enum Message {
    TakeOver,
    /// A descriptor follows for each port.
    Welcome {
        ports: Vec<Port>,
        ticket_keys: TicketKeys,
    },
    Prepared,
    Released,
    /// What the other lacks, and all that the sender knows.
    Purges(Vec<Purge>, Known),
    /// Its file follows, in a frame of its own.
    Object,
    /// There are no more objects.
    Copied,
    Ready,
    Yours {
        is_drained: bool,
    },
    /// Start a new process, as you were started.
    Upgrade,
    Upgraded {
        pid: i32,
    },
    Failed(Problem),
}

/// Has the running node start its program anew, with `--take-over`. The new process has the old one's
/// user and limits, and its place under systemd. Returns its id, or `None` if no node answers.
pub fn upgrade(config: &Config) -> Result<Option<i32>, Problem> {
    let ask = async {
        let Some(channel) = Channel::connect(config)? else { return Ok(None) };
        channel.send(&Message::Upgrade).await?;
        channel.next().await.map(Some)
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    match runtime.and_then(|runtime| runtime.block_on(ask)) {
        Ok(None) => Ok(None),
        Ok(Some(Message::Upgraded { pid })) => Ok(Some(pid)),
        Ok(Some(Message::Failed(Problem { cause, help }))) => {
            Err(Problem { cause: format!("the old process carries on: {cause}"), help })
        }
        Ok(Some(_)) => Err(Problem::new("the running node's answer is not understood")),
        Err(error) => Err(Problem::new(format!("could not ask the running node: {error}"))
            .help("run it as root, or as the node's user")),
    }
}

/// Sends the purges that a process which knows `theirs` lacks.
async fn send_purges(channel: &Channel, node: &Node, theirs: &mut Known) -> io::Result<()> {
    let (missing, known) = node.cache.store.purges.missing_from(theirs);
    theirs.clone_from(&known);
    channel.send(&Message::Purges(missing, known)).await
}

/// Both processes serve for a while, so each must obey a purge that reaches the other.
async fn share_purges(channel: Channel, node: Arc<Node>, mut theirs: Known) -> io::Result<()> {
    let tell = async {
        let mut told = None;
        loop {
            if told.replace(node.cache.store.purges.stamp()) != told {
                send_purges(&channel, &node, &mut theirs).await?;
            }
            tokio::time::sleep(PURGE_POLL).await;
        }
    };
    let hear = async {
        loop {
            if let Message::Purges(missing, known) = channel.next().await? {
                node.array.catch_up(&missing, &known);
            }
        }
    };
    tokio::select! {
        ended = tell => ended,
        ended = hear => ended,
    }
}
