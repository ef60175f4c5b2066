//! The programs, loaded in a namespace with a backbone link. Test packets arrive on `lo`, which
//! stands for the public interface.

use std::process::Command;

use aya::Ebpf;
use aya::maps::HashMap;
use aya::programs::{SchedClassifier, TestRun, TestRunOptions, Xdp};
use offramp_ebpf::{
    ALIASES, EGRESS, Endpoint, FLOWS, Flow, FlowKey, INGRESS, INTERFACES, Interface, OBJECT,
    RECENT, STEER, Segment, SegmentKey,
};
use offramp_netns::namespace::Namespace;

use crate::packet::Cast;

/// The backbone interface's address, and the next hop's.
pub const BACKBONE_MACS: [[u8; 6]; 2] = [[2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]];

const NETWORK: &str = "
    PATH=$PATH:/usr/sbin:/sbin
    echo 1 > /proc/sys/net/ipv4/ip_forward
    echo 1 > /proc/sys/net/ipv6/conf/all/forwarding
    ip link set lo up
    ip link add bb0 address 02:00:00:00:00:01 type veth peer far
    ip link set far up
    ip link set bb0 up
    ip address add 10.0.0.1/24 dev bb0
    ip address add fd00::1/64 dev bb0 nodad
    ip neighbour add 10.0.0.2 lladdr 02:00:00:00:00:02 dev bb0
    ip neighbour add fd00::2 lladdr 02:00:00:00:00:02 dev bb0
    ip route add default dev lo
    ip -6 route add default dev lo
";

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Drop,
    Pass(Vec<u8>),
    Redirect(Vec<u8>),
}

pub struct Rig {
    ebpf: Ebpf,
    namespace: Namespace,
}

impl Rig {
    pub fn new() -> Self {
        let namespace = Namespace::create().expect("these tests need root");
        let built = namespace.run(|| Command::new("sh").args(["-ec", NETWORK]).status());
        assert!(built.unwrap().unwrap().success());
        let mut ebpf = match std::env::var_os("OFFRAMP_EBPF_OBJECT") {
            Some(rebuilt) => Ebpf::load_file(rebuilt).unwrap(),
            None => Ebpf::load(OBJECT).unwrap(),
        };
        <&mut Xdp>::try_from(ebpf.program_mut(INGRESS).unwrap()).unwrap().load().unwrap();
        for name in [EGRESS, STEER] {
            <&mut SchedClassifier>::try_from(ebpf.program_mut(name).unwrap())
                .unwrap()
                .load()
                .unwrap();
        }
        Self { ebpf, namespace }
    }

    pub fn set_flow(&mut self, cast: Cast, flow: Flow) {
        let mut flows = HashMap::try_from(self.ebpf.map_mut(FLOWS).unwrap()).unwrap();
        flows.insert(FlowKey::new(cast.client, cast.service), flow, 0).unwrap();
    }

    pub fn flow(&self, cast: Cast) -> Option<Flow> {
        let flows = HashMap::try_from(self.ebpf.map(FLOWS).unwrap()).unwrap();
        flows.get(&FlowKey::new(cast.client, cast.service), 0).ok()
    }

    /// The copy of the client's segment at `sequence`, and whatever follows it.
    pub fn recent(&self, cast: Cast, sequence: u32) -> Option<Segment> {
        let recent = HashMap::try_from(self.ebpf.map(RECENT).unwrap()).unwrap();
        recent.get(&SegmentKey { flow: FlowKey::new(cast.client, cast.service), sequence }, 0).ok()
    }

    pub fn set_alias(&mut self, cast: Cast) {
        let mut aliases = HashMap::try_from(self.ebpf.map_mut(ALIASES).unwrap()).unwrap();
        aliases.insert(Endpoint::from(cast.alias), Endpoint::from(cast.service), 0).unwrap();
    }

    pub fn ingress(&self, frame: &[u8]) -> Verdict {
        match self.run(<&Xdp>::try_from(self.ebpf.program(INGRESS).unwrap()).unwrap(), frame) {
            (1, _) => Verdict::Drop,
            (2, frame) => Verdict::Pass(frame),
            (4, frame) => Verdict::Redirect(frame),
            (other, _) => panic!("XDP returned {other}"),
        }
    }

    pub fn describe(&mut self, name: &str, interface: Interface) {
        let index = self.namespace.run(|| nix::net::if_::if_nametoindex(name)).unwrap().unwrap();
        HashMap::try_from(self.ebpf.map_mut(INTERFACES).unwrap())
            .unwrap()
            .insert(index, interface, 0)
            .unwrap();
    }

    pub fn egress(&self, frame: &[u8]) -> Verdict {
        self.tc(EGRESS, frame)
    }

    /// The kernel gives a redirected frame its addresses later.
    pub fn steer(&self, frame: &[u8]) -> Verdict {
        self.tc(STEER, frame)
    }

    fn tc(&self, name: &str, frame: &[u8]) -> Verdict {
        match self
            .run(<&SchedClassifier>::try_from(self.ebpf.program(name).unwrap()).unwrap(), frame)
        {
            (2, _) => Verdict::Drop,
            (7, frame) => Verdict::Redirect(frame),
            (u32::MAX, frame) => Verdict::Pass(frame),
            (other, _) => panic!("TC returned {other}"),
        }
    }

    fn run<P>(&self, program: &P, frame: &[u8]) -> (u32, Vec<u8>)
    where
        P: for<'a> TestRun<Opts<'a> = TestRunOptions<'a>, Result = aya::programs::TestRunResult>
            + Sync,
    {
        let mut out = vec![0; 4096];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut out),
            ..TestRunOptions::new()
        };
        let result = self.namespace.run(|| program.test_run(options)).unwrap().unwrap();
        out.truncate(result.data_size_out as usize);
        (result.return_value, out)
    }
}
