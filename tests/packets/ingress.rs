use std::net::SocketAddr;

use offramp_ebpf::{Flow, Thinning};

use crate::packet::{Cast, Packet, casts};
use crate::rig::{BACKBONE_MACS, Rig, Verdict};

fn steering(cast: Cast, alias: SocketAddr) -> (Rig, Packet) {
    let mut rig = Rig::new();
    rig.set_flow(cast, Flow::to(alias));
    (rig, Packet::new(cast.client, cast.service))
}

fn on_backbone(packet: &Packet, to: SocketAddr) -> Packet {
    Packet { to, macs: BACKBONE_MACS, ttl: packet.ttl - 1, ..packet.clone() }
}

#[test]
fn flow_is_rewritten_and_redirected() {
    for cast in casts() {
        let (rig, plain) = steering(cast, cast.alias);
        let mut packets = vec![
            Packet { extended: true, ..plain.clone() },
            Packet { flags: "F.", ..plain.clone() },
            Packet { flags: "R", ..plain.clone() },
            Packet { payload: b"GET / HTTP/1.1\r".into(), ..plain.clone() },
        ];
        // Checksums of many values, so that every carry is taken.
        packets.extend((0..u16::MAX).step_by(251).map(|window| Packet {
            window,
            ttl: 2.max(window as u8),
            ..plain.clone()
        }));
        for packet in &packets {
            assert_eq!(
                rig.ingress(&packet.tcp()),
                Verdict::Redirect(on_backbone(packet, cast.alias).tcp())
            );
        }
        assert_eq!(rig.flow(cast).unwrap().packets as usize, packets.len());
    }
}

#[test]
fn copy_is_kept_of_a_steered_segment_with_data_a_fin_or_a_reset() {
    for cast in casts() {
        let (rig, plain) = steering(cast, cast.alias);
        let packets = [
            (Packet { seq: 1, ..plain.clone() }, false),
            (Packet { seq: 2, payload: vec![7], ..plain.clone() }, true),
            (Packet { seq: 3, payload: vec![7; 1400], extended: true, ..plain.clone() }, true),
            (Packet { seq: 4, flags: "F.", ..plain.clone() }, true),
            (Packet { seq: 5, flags: "R.", ..plain.clone() }, true),
            (Packet { seq: 6, flags: "R", ..plain.clone() }, true),
        ];
        for (packet, is_kept) in packets {
            let frame = packet.tcp();
            assert!(matches!(rig.ingress(&frame), Verdict::Redirect(_)));
            let copy = rig.recent(cast, packet.seq);
            assert_eq!(copy.map(|copy| copy.0.starts_with(&frame[14..])), is_kept.then_some(true));
        }
    }
}

#[test]
fn vlan_tags_come_off_a_steered_frame_and_stay_on_any_other() {
    for (cast, tags) in casts()
        .into_iter()
        .flat_map(|cast| [(cast, &[0x81, 0, 0, 7][..]), (cast, &[0x88, 0xa8, 0, 9, 0x81, 0, 0, 7])])
    {
        let (rig, packet) = steering(cast, cast.alias);
        let tagged = |frame: Vec<u8>| [&frame[..12], tags, &frame[12..]].concat();
        assert_eq!(
            rig.ingress(&tagged(packet.tcp())),
            Verdict::Redirect(on_backbone(&packet, cast.alias).tcp())
        );
        assert_eq!(rig.ingress(&tagged(packet.udp())), Verdict::Pass(tagged(packet.udp())));
    }
}

#[test]
fn other_traffic_passes_untouched() {
    for cast in casts() {
        let (rig, packet) = steering(cast, cast.alias);
        let other_port = |address: SocketAddr| SocketAddr::new(address.ip(), address.port() + 1);
        let mut arp = packet.tcp();
        arp[12..14].copy_from_slice(&[8, 6]);
        let mut frames = vec![
            Packet { from: other_port(cast.client), ..packet.clone() }.tcp(),
            Packet { to: other_port(cast.service), ..packet.clone() }.tcp(),
            packet.too_big(&Packet::new(cast.service, other_port(cast.client))),
            packet.udp(),
            arp,
        ];
        frames.extend((14..packet.tcp().len() - 4).map(|len| packet.tcp()[..len].to_vec()));
        for frame in frames {
            assert_eq!(rig.ingress(&frame), Verdict::Pass(frame));
        }
    }
}

#[test]
fn ipv6_packet_cannot_pose_as_an_ipv4_flow() {
    let [cast, _] = casts();
    let (rig, _) = steering(cast, cast.alias);
    let mapped = |address: SocketAddr| {
        format!("[::ffff:{}]:{}", address.ip(), address.port()).parse().unwrap()
    };
    let frame = Packet::new(mapped(cast.client), mapped(cast.service)).tcp();
    assert_eq!(rig.ingress(&frame), Verdict::Pass(frame));
}

#[test]
fn kernel_gets_the_rewritten_packet_when_the_neighbour_is_unknown() {
    for cast in casts() {
        let (rig, packet) = steering(cast, cast.unresolved);
        assert_eq!(
            rig.ingress(&packet.tcp()),
            Verdict::Pass(Packet { to: cast.unresolved, ..packet }.tcp())
        );
    }
}

#[test]
fn packet_with_no_backbone_route_or_no_ttl_is_dropped() {
    for cast in casts() {
        let (rig, packet) = steering(cast, cast.unrouted);
        assert_eq!(rig.ingress(&packet.tcp()), Verdict::Drop);
        let (rig, packet) = steering(cast, cast.alias);
        assert_eq!(rig.ingress(&Packet { ttl: 1, ..packet }.tcp()), Verdict::Drop);
    }
}

#[test]
fn too_big_is_steered_by_the_quoted_header() {
    for cast in casts() {
        let (rig, _) = steering(cast, cast.alias);
        let error = Packet::new(cast.unrouted, cast.service);
        let expected =
            on_backbone(&error, cast.alias).too_big(&Packet::new(cast.alias, cast.client));
        assert_eq!(
            rig.ingress(&error.too_big(&Packet::new(cast.service, cast.client))),
            Verdict::Redirect(expected)
        );
    }
}

#[test]
fn only_a_completed_handshake_replaces_a_flow() {
    for cast in casts() {
        let (rig, live) = steering(cast, cast.alias);
        let syn = Packet { flags: "S", ..live.clone() }.tcp();
        assert_eq!(rig.ingress(&syn), Verdict::Pass(syn));
        let syn_ack =
            Packet { flags: "S.", seq: u32::MAX, ..Packet::new(cast.service, cast.client) }.tcp();
        assert_eq!(rig.egress(&syn_ack), Verdict::Pass(syn_ack));
        assert!(matches!(rig.ingress(&live.tcp()), Verdict::Redirect(_)));

        let ack = Packet { ack: 0, ..live }.tcp();
        assert_eq!(rig.ingress(&ack), Verdict::Pass(ack));
        assert!(rig.flow(cast).is_none());
    }
}

/// Whether `second` is dropped when it closely follows an acknowledgement of `START + 1000`.
fn is_thinned(rig: &mut Rig, cast: Cast, second: &Packet) -> bool {
    let thinning = Thinning {
        stride: 3000,
        until: START.wrapping_add(3500),
        seen: START,
        passed: START,
        min_window: 100,
        plain_header_len: 20,
        ..Thinning::default()
    };
    let first =
        Packet { ack: START.wrapping_add(1000), ..Packet::new(cast.client, cast.service) }.tcp();
    // A pause between the two lets any packet pass, so one drop in many tries is the sign.
    (0..50).any(|_| {
        rig.set_flow(cast, Flow { thinning, ..Flow::to(cast.alias) });
        assert_ne!(rig.ingress(&first), Verdict::Drop);
        rig.ingress(&second.tcp()) == Verdict::Drop
    })
}

/// The sequence numbers wrap in the course of the test.
const START: u32 = u32::MAX - 1500;

#[test]
fn only_redundant_acknowledgements_are_thinned() {
    for cast in casts() {
        let mut rig = Rig::new();
        let ack = |offset: u32| Packet {
            ack: START.wrapping_add(offset),
            ..Packet::new(cast.client, cast.service)
        };
        let cases = [
            ("the next one", ack(2000), true),
            ("an overtaken one", ack(500), true),
            ("a duplicate", ack(1000), false),
            ("a window update", Packet { window: 900, ..ack(1000) }, false),
            ("a shrinking window", Packet { window: 400, ..ack(2000) }, false),
            ("a SACK", Packet { sack: true, ..ack(2000) }, false),
            ("congestion", Packet { flags: "E.", ..ack(2000) }, false),
            ("a FIN", Packet { flags: "F.", ..ack(2000) }, false),
            ("data", Packet { payload: vec![0], ..ack(2000) }, false),
            ("the last one", ack(3500), false),
        ];
        for (what, packet, expected) in cases {
            assert_eq!(is_thinned(&mut rig, cast, &packet), expected, "{what}");
        }
    }
}

#[test]
fn forged_acknowledgement_does_not_silence_the_true_ones() {
    let [cast, _] = casts();
    let mut rig = Rig::new();
    let thinning =
        Thinning { stride: 3000, until: 1 << 30, plain_header_len: 20, ..Thinning::default() };
    rig.set_flow(cast, Flow { thinning, ..Flow::to(cast.alias) });
    let ack = |ack: u32| Packet { ack, ..Packet::new(cast.client, cast.service) }.tcp();
    assert_ne!(rig.ingress(&ack(1 << 29)), Verdict::Drop);
    assert!((1..1000).any(|step| rig.ingress(&ack(step * 4000)) != Verdict::Drop));
}
