use super::*;
use crate::acme::HOUR;

const START: u64 = 1_800_000_000_000;
const DAY_MS: u64 = 86_400_000;

fn at(millis: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(millis)
}

fn subject(names: &[&str]) -> Subject {
    let names = names.iter().map(ToString::to_string).collect();
    Subject { directory: "https://ca.test/dir".into(), names, contact: None }
}

/// Makes the order as soon as it is due from `now` on, and returns that time. `bad` fails its validation.
fn fail(ledger: &mut Ledger, subject: &Subject, bad: &str, now: u64) -> u64 {
    let now = subject.standing(ledger, at(now)).due.max(now);
    let progress = Progress { has_account: true, unproven: [bad.into()].into() };
    subject.begin(ledger, at(now)).end(ledger, Err("no".into()), &progress, at(now));
    now + 1
}

fn issue(ledger: &mut Ledger, subject: &Subject, now: u64, life: u64) {
    let issued = Ok(("pem".into(), at(now + life)));
    subject.begin(ledger, at(now - 1)).end(ledger, issued, &Progress::default(), at(now));
}

fn next(ledger: &Ledger, subject: &Subject, now: u64) -> (u64, &'static str) {
    let standing = subject.standing(ledger, at(now));
    (standing.due, standing.reason)
}

fn most_within(times: &[u64], period: Duration) -> usize {
    let within = |start: &u64| {
        times
            .iter()
            .filter(|time| (*start..start + period.as_millis() as u64 - 1).contains(time))
            .count()
    };
    times.iter().map(within).max().unwrap()
}

#[test]
fn name_that_always_fails_is_never_paused() {
    let (mut ledger, subject, mut times) = (Ledger::default(), subject(&["a"]), vec![START]);
    for _ in 0..2000 {
        times.push(fail(&mut ledger, &subject, "a", times[times.len() - 1]));
    }
    let waits = Vec::from_iter(times[1..].windows(2).map(|pair| (pair[1] - pair[0]) / 1000));
    assert_eq!(waits[..8], [15, 60, 240, 960, 3840, 15_360, 61_440, 86_400]);
    assert!(waits[8..].iter().all(|wait| *wait == 86_400));
}

#[test]
fn changing_hosts_and_asking_for_renewals_keeps_to_five_failures_of_a_name_an_hour() {
    let (mut ledger, mut now, mut times) = (Ledger::default(), START, Vec::new());
    for round in 0..30 {
        let subject = subject(&["bad", "good", &format!("n{}", round % 7)]);
        subject.ask_for_renewal(&mut ledger, at(now));
        now = fail(&mut ledger, &subject, "bad", now);
        times.push(now);
    }
    assert_eq!(most_within(&times, HOUR), 5);
    assert_eq!(next(&ledger, &subject(&["bad"]), now).1, "the limit on failed validations");
    assert_eq!(next(&ledger, &subject(&["good"]), now), (0, "no certificate"));
}

#[test]
fn many_failing_sites_leave_the_account_room_and_hold_no_renewal_back() {
    let (mut ledger, working) = (Ledger::default(), subject(&["working"]));
    issue(&mut ledger, &working, START, 3000);
    for name in (0..200).map(|number| format!("n{number}")) {
        assert_eq!(fail(&mut ledger, &subject(&[&name]), &name, START), START + 1);
    }
    let held = (START + DAY_MS / 8, "the limit on failed orders");
    assert_eq!(next(&ledger, &subject(&["new"]), START), held);
    assert_eq!(next(&ledger, &working, START), (START + 2000, "two thirds of its life"));
}

#[test]
fn orders_that_crashes_cut_short_count_as_failures() {
    let (mut ledger, subject, mut now, mut waits) =
        (Ledger::default(), subject(&["a"]), START, Vec::new());
    for _ in 0..5 {
        subject.begin(&mut ledger, at(now));
        let (due, _) = next(&ledger, &subject, now);
        waits.push((due - now) / 1000);
        now = due;
    }
    assert_eq!(waits, [92, 92, 240, 960, 3840]);
}

#[test]
fn authority_that_is_out_of_reach_is_tried_each_hour() {
    let (mut ledger, subject) = (Ledger::default(), subject(&["a"]));
    for now in (0..10).map(|count| START + 2 * count) {
        subject.begin(&mut ledger, at(now)).end(
            &mut ledger,
            Err("no".into()),
            &Progress::default(),
            at(now + 1),
        );
    }
    assert_eq!(
        next(&ledger, &subject, START + 19),
        (START + 19 + DAY_MS / 24, "the wait after a failure")
    );
}

#[test]
fn early_renewals_keep_to_five_certificates_a_week_and_ordinary_ones_are_not_held() {
    for (life, due) in [(90 * DAY_MS, START + 7 * DAY_MS), (3000, START + 40 + 2000)] {
        let (mut ledger, subject) = (Ledger::default(), subject(&["a"]));
        for now in (0..5).map(|count| START + 10 * count) {
            issue(&mut ledger, &subject, now, life);
            subject.ask_for_renewal(&mut ledger, at(now + 1));
            assert!(
                now == START + 40
                    || next(&ledger, &subject, now + 1) == (now + 1, "an operator's request")
            );
        }
        assert_eq!(
            next(&ledger, &subject, START + 50),
            (due, "the limit on certificates for these names")
        );
    }
}

#[test]
fn advice_moves_the_renewal_either_way_but_not_past_the_end_nor_to_the_next_certificate() {
    let (mut ledger, subject) = (Ledger::default(), subject(&["a"]));
    issue(&mut ledger, &subject, START, 90 * DAY_MS);
    for (advised, day) in [(1, 1), (70, 70), (100, 81)] {
        let advice =
            Advice { issued: START, renew_at: Some(START + advised * DAY_MS), ..Advice::default() };
        subject.note_advice(&mut ledger, advice, at(START));
        assert_eq!(
            next(&ledger, &subject, START),
            (START + day * DAY_MS, "the authority's renewal window")
        );
    }
    issue(&mut ledger, &subject, START + 10, 90 * DAY_MS);
    assert_eq!(next(&ledger, &subject, START + 10).0, START + 10 + 60 * DAY_MS);
}

#[test]
fn failure_with_only_a_count_and_an_error_is_read() {
    let (mut ledger, value) = (Ledger::default(), r#"{"count":2,"error":"no"}"#.into());
    let record = Record { rank: START, until: at(START + DAY_MS), value };
    ledger.put("failure https://ca.test/dir a b".into(), record, at(START));
    let standing = subject(&["a", "b"]).standing(&ledger, at(START));
    assert_eq!((standing.due, standing.error.as_deref()), (START + 60_000, Some("no")));
}
