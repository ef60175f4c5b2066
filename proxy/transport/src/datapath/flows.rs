//! The flow map: the connections that this node steers elsewhere, and must not send on.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use aya::maps::{self, IterableMap, MapData};
use aya::pin::PinError;
use offramp_ebpf::{FlowKey, MAX_FLOWS, MAX_STEERED, Thinning};
use parking_lot::Mutex;

use crate::Endpoints;

const BPF_EXIST: u64 = 2;

const _: () = assert!(offramp_config::MAX_STEERED == MAX_STEERED);

pub struct Flows(Mutex<Table>);

struct Table {
    map: maps::HashMap<MapData, FlowKey, offramp_ebpf::Flow>,
    /// A client can reuse its port before the old connection's close has been reported.
    /// This tells whose entry the map holds now.
    owners: HashMap<FlowKey, u64>,
    next_owner: u64,
}

/// An entry of the map, removed on drop.
pub struct Flow {
    flows: Arc<Flows>,
    key: FlowKey,
    owner: u64,
}

impl Flows {
    pub(super) fn new(map: maps::HashMap<MapData, FlowKey, offramp_ebpf::Flow>) -> Self {
        Self(Mutex::new(Table { map, owners: HashMap::new(), next_owner: 0 }))
    }

    pub(super) fn pin(&self, path: &Path) -> Result<(), PinError> {
        self.0.lock().map.map().pin(path)
    }

    /// Mutes a connection, and sends the client's packets to `alias`.
    pub fn steer(
        self: &Arc<Self>,
        client: SocketAddr,
        local: SocketAddr,
        alias: SocketAddr,
    ) -> io::Result<Flow> {
        self.insert(FlowKey::new(client, local), offramp_ebpf::Flow::to(alias), MAX_STEERED)
    }

    /// Drops whatever this node's stack sends on a connection.
    pub fn mute(self: &Arc<Self>, client: SocketAddr, local: SocketAddr) -> io::Result<Flow> {
        self.insert(FlowKey::new(client, local), offramp_ebpf::Flow::default(), MAX_FLOWS as usize)
    }

    fn insert(
        self: &Arc<Self>,
        key: FlowKey,
        value: offramp_ebpf::Flow,
        limit: usize,
    ) -> io::Result<Flow> {
        let mut table = self.0.lock();
        if table.owners.len() >= limit {
            return Err(io::Error::other("the flow table is full"));
        }
        table.map.insert(key, value, 0).map_err(io::Error::other)?;
        Ok(self.own(&mut table, key))
    }

    /// Takes over what an earlier process has left in the map. It must be called before any `steer`.
    pub fn inherit(self: &Arc<Self>) -> Vec<(Endpoints, Flow)> {
        let left: Vec<_> = self.0.lock().map.keys().flatten().collect();
        let adopt = |key: FlowKey| {
            let (client, service) = (key.client.into(), key.local.into());
            let endpoints = Endpoints { client, service, is_secure: false };
            (endpoints, self.own(&mut self.0.lock(), key))
        };
        left.into_iter().map(adopt).collect()
    }

    fn own(self: &Arc<Self>, table: &mut Table, key: FlowKey) -> Flow {
        table.next_owner += 1;
        table.owners.insert(key, table.next_owner);
        Flow { flows: self.clone(), key, owner: table.next_owner }
    }

    pub fn in_use(&self) -> usize {
        self.0.lock().owners.len()
    }

    /// The flows that are in use. A large table is not walked, since that would hold up handoffs;
    /// a small one is counted in the kernel, where a leak would show.
    pub fn count(&self) -> usize {
        let table = self.0.lock();
        match table.owners.len() {
            ..1000 => table.map.keys().count(),
            owned => owned,
        }
    }
}

impl Flow {
    /// The packets steered so far, or `None` if a new connection has replaced the flow.
    pub fn packets(&self) -> Option<u32> {
        self.read(&self.flows.0.lock()).map(|flow| flow.packets)
    }

    /// The highest acknowledgement that the client has sent, as far as XDP knows.
    pub fn acknowledged(&self) -> Option<u32> {
        self.read(&self.flows.0.lock()).map(|flow| flow.thinning.seen)
    }

    pub fn thin(&self, thinning: Thinning) -> io::Result<()> {
        let mut table = self.flows.0.lock();
        let mut flow = self.read(&table).ok_or(io::ErrorKind::NotConnected)?;
        flow.thinning = thinning;
        table.map.insert(self.key, flow, BPF_EXIST).map_err(io::Error::other)
    }

    fn read(&self, table: &Table) -> Option<offramp_ebpf::Flow> {
        table.map.get(&self.key, 0).ok().filter(|_| self.is_owner(table))
    }

    fn is_owner(&self, table: &Table) -> bool {
        table.owners.get(&self.key) == Some(&self.owner)
    }
}

impl Drop for Flow {
    fn drop(&mut self) {
        let mut table = self.flows.0.lock();
        if self.is_owner(&table) {
            table.owners.remove(&self.key);
            // XDP has removed it already if a new connection took its ports.
            let _ = table.map.remove(&self.key);
        }
    }
}
