//! The client, which knows what has really been sent, and the socket that sends to it.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use offramp_session::StreamId;
use serde::{Deserialize, Serialize};

/// What a holder sends of one response in a turn.
const TURN: u64 = 200_000;

/// A copy that has missed a write shows it by its sequence number.
#[derive(Clone, Serialize, Deserialize)]
pub struct Socket {
    sequence: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Input {
    /// For a body of this length.
    Request(u64),
    Reset,
}

/// What is left of a response.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Part {
    pub stream: StreamId,
    pub has_begun: bool,
    pub offset: u64,
    pub len: u64,
}

impl Part {
    pub fn left(&self) -> u64 {
        self.len - self.offset
    }

    /// Once another node has sent the head and `sent` more bytes.
    pub fn after(self, sent: u64) -> Self {
        Self { has_begun: true, offset: self.offset + sent, ..self }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Fate {
    #[default]
    Open,
    Whole,
    Cancelled,
    Cut,
}

#[derive(Debug, Default)]
pub struct Stream {
    pub has_head: bool,
    pub got: u64,
    pub fate: Fate,
    pub blocked_until: Option<Instant>,
}

#[derive(Default)]
pub struct Client {
    sequence: u64,
    /// The nodes that could send.
    sockets: u32,
    pub streams: BTreeMap<StreamId, Stream>,
    /// What it has sent, and no holder has read.
    pub unread: VecDeque<(StreamId, Input)>,
    pub is_closed: bool,
}

impl Client {
    pub fn connect(&mut self) -> Socket {
        self.restore(Socket { sequence: 0 })
    }

    pub fn restore(&mut self, socket: Socket) -> Socket {
        self.sockets += 1;
        assert_eq!(self.sockets, 1, "two nodes have a socket");
        assert_eq!(socket.sequence, self.sequence, "an old state is restored");
        socket
    }

    /// A node has frozen its socket, or has closed it.
    pub fn let_go(&mut self, socket: Socket) -> Socket {
        self.sockets -= 1;
        socket
    }

    pub fn has_socket(&self) -> bool {
        self.sockets > 0
    }

    /// Whether some holder has read that the stream is cancelled. The connection's state then knows.
    pub fn has_reset(&self, stream: StreamId) -> bool {
        let is_reset =
            |(on, input): &(StreamId, Input)| *on == stream && matches!(input, Input::Reset);
        self.streams[&stream].fate == Fate::Cancelled && !self.unread.iter().any(is_reset)
    }

    pub fn is_blocked(&self, stream: StreamId, now: Instant) -> bool {
        self.streams[&stream].blocked_until.is_some_and(|until| now < until)
    }

    /// Sends a turn's worth of `part`, but nothing from `until` on. Returns how much that was.
    pub fn receive(&mut self, socket: &mut Socket, part: &mut Part, until: u64) -> u64 {
        assert_eq!(socket.sequence, self.sequence, "two nodes have sent");
        let stream = self.streams.get_mut(&part.stream).unwrap();
        assert!(matches!(stream.fate, Fate::Open | Fate::Cancelled), "{part:?} follows the end");
        assert_eq!((part.has_begun, part.offset), (stream.has_head, stream.got), "{part:?}");
        let len = TURN.min(until - part.offset);
        *part = part.after(len);
        (stream.has_head, stream.got) = (true, part.offset);
        if part.left() == 0 && stream.fate == Fate::Open {
            stream.fate = Fate::Whole;
        }
        self.sequence += 1;
        socket.sequence += 1;
        len
    }

    pub fn cut(&mut self, stream: StreamId) {
        let stream = self.streams.get_mut(&stream).unwrap();
        if stream.fate == Fate::Open {
            stream.fate = Fate::Cut;
        }
    }

    pub fn open_streams(&self) -> Vec<StreamId> {
        let open = self.streams.iter().filter(|(_, stream)| stream.fate == Fate::Open);
        open.map(|(id, _)| *id).collect()
    }
}
