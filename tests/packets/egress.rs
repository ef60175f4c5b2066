use offramp_ebpf::Flow;

use crate::packet::{Packet, casts};
use crate::rig::{Rig, Verdict};

#[test]
fn alias_becomes_the_service_address_and_only_stray_resets_are_dropped() {
    for cast in casts() {
        let mut rig = Rig::new();
        rig.set_alias(cast);
        let plain = Packet::new(cast.alias, cast.client);
        let mut packets = vec![
            Packet { payload: vec![7; 1401], ..plain.clone() },
            Packet { extended: true, ..plain.clone() },
            Packet { flags: "R.", ..plain.clone() },
        ];
        packets.extend((0..u16::MAX).step_by(251).map(|window| Packet { window, ..plain.clone() }));
        for packet in packets {
            assert_eq!(
                rig.egress(&packet.tcp()),
                Verdict::Pass(Packet { from: cast.service, ..packet }.tcp())
            );
        }
        assert_eq!(rig.egress(&Packet { flags: "R", ..plain.clone() }.tcp()), Verdict::Drop);

        for frame in
            [Packet { flags: "R", from: cast.unresolved, ..plain.clone() }.tcp(), plain.udp()]
        {
            assert_eq!(rig.egress(&frame), Verdict::Pass(frame));
        }
    }
}

#[test]
fn connection_that_was_given_away_is_muted() {
    for cast in casts() {
        let mut rig = Rig::new();
        let packet = Packet::new(cast.service, cast.client);
        assert_eq!(rig.egress(&packet.tcp()), Verdict::Pass(packet.tcp()));
        rig.set_flow(cast, Flow::to(cast.alias));
        for flags in [".", "R", "R.", "F."] {
            assert_eq!(
                rig.egress(&Packet { flags, ..packet.clone() }.tcp()),
                Verdict::Drop,
                "{flags}"
            );
        }
    }
}
