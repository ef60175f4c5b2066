//! The adaptive router, with exits and targets that really ail. `cargo xtask bench adaptive` times it.

use crate::support::ailments::{AILMENTS, OBJECT, lab_with_two_holders};
use crate::support::lab::TestLab;
use crate::support::wait_until;

/// How many of `requests` from the clients of `border` go through `east` to `north`.
fn to_north(lab: &TestLab, border: &str, requests: usize) -> usize {
    let get = || {
        lab.connect_from(&format!("client-{border}"), lab.service("east", false))
            .get(OBJECT)
            .intact(OBJECT)
    };
    (0..requests).filter(|_| get() == "north handoff").count()
}

#[test]
#[ignore = "`cargo xtask test` runs it alone, after the others"]
fn ailing_target_is_left_and_taken_up_again_once_it_heals() {
    for ailment in &AILMENTS {
        let lab = lab_with_two_holders("adaptive");
        // The last lab's teardown can delay the first answers, and the router takes that for news.
        wait_until("it settles on the nearest", || to_north(&lab, "east", 10) >= 9);
        let cure = (ailment.inflict)(&lab);
        let stayed = to_north(&lab, "east", 200);
        assert!(stayed <= 40, "{}: {stayed} of 200 stayed; {}", ailment.name, lab.explain(OBJECT));
        if ailment.is_for_one_prefix {
            let others = to_north(&lab, "west", 40);
            assert!(others >= 36, "{}: only {others} of another prefix's 40 stayed", ailment.name);
        }
        cure(&lab);
        wait_until("it comes back", || to_north(&lab, "east", 20) >= 18);
    }
}

#[test]
fn overloaded_entry_sheds_large_hits_to_a_holder() {
    let lab = TestLab::up(&[
        "forwarding.router=adaptive",
        "east:limits.connections=100",
        "north:forwarding.threshold=0",
    ]);
    lab.store("north", OBJECT);
    wait_until("the entry has a copy", || lab.get("east", OBJECT) == "east hit");
    lab.get("east", "/objects/1KB/a");
    let crowd: Vec<_> = (0..92).map(|_| lab.connect("east")).collect();
    wait_until("it sheds", || lab.get("east", OBJECT) == "north handoff");
    assert_eq!(lab.get("east", "/objects/1KB/a"), "east hit");
    drop(crowd);
    wait_until("it serves its hits again", || lab.get("east", OBJECT) == "east hit");
}
