//! Steering by TC, and what XDP leaves to it.

use offramp_ebpf::{Flow, Interface};

use crate::packet::{Packet, casts};
use crate::rig::{Rig, Verdict};

const PUBLIC: Interface =
    Interface { routes_as: 1, is_public: 1, drops_redirects: 0, has_tc: 1, is_after_gro: 0 };

#[test]
fn tc_rewrites_and_redirects_whether_or_not_the_neighbour_is_known() {
    for cast in casts() {
        let mut rig = Rig::new();
        let plain = Packet::new(cast.client, cast.service);
        assert_eq!(rig.steer(&plain.tcp()), Verdict::Pass(plain.tcp()));
        for alias in [cast.alias, cast.unresolved] {
            rig.set_flow(cast, Flow::to(alias));
            for window in (0..u16::MAX).step_by(997) {
                let packet =
                    Packet { window, payload: vec![7; usize::from(window % 5)], ..plain.clone() };
                assert_eq!(
                    rig.steer(&packet.tcp()),
                    Verdict::Redirect(Packet { to: alias, ttl: packet.ttl - 1, ..packet }.tcp())
                );
            }
        }
    }
}

#[test]
fn xdp_leaves_untouched_what_only_tc_can_send() {
    for cast in casts() {
        let mut rig = Rig::new();
        rig.set_flow(cast, Flow::to(cast.alias));
        let ack = Packet::new(cast.client, cast.service);
        let (data, ack) = (Packet { payload: vec![7; 100], ..ack.clone() }.tcp(), ack.tcp());
        rig.describe("lo", Interface { is_after_gro: 1, ..PUBLIC });
        assert!(matches!(rig.ingress(&ack), Verdict::Redirect(_)));
        assert_eq!(rig.ingress(&data), Verdict::Pass(data));
        rig.describe("bb0", Interface { drops_redirects: 1, ..Interface::default() });
        assert_eq!(rig.ingress(&ack), Verdict::Pass(ack));
    }
}

#[test]
fn nothing_is_steered_out_of_another_public_interface() {
    for cast in casts() {
        let mut rig = Rig::new();
        rig.set_flow(cast, Flow::to(cast.alias));
        rig.describe("bb0", PUBLIC);
        let frame = Packet::new(cast.client, cast.service).tcp();
        assert_eq!([rig.ingress(&frame), rig.steer(&frame)], [Verdict::Drop, Verdict::Drop]);
    }
}
