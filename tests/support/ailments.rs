//! Ways to make `north` a bad target for the clients of `east`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::OnDrop;
use super::lab::TestLab;

pub const OBJECT: &str = "/objects/1MB/a";

type Cure = Box<dyn FnOnce(&TestLab)>;

pub struct Ailment {
    pub name: &'static str,
    pub is_for_one_prefix: bool,
    pub inflict: fn(&TestLab) -> Cure,
}

pub const AILMENTS: [Ailment; 3] = [
    Ailment {
        name: "exit throttled to 20 Mbit/s",
        is_for_one_prefix: true,
        inflict: |lab| impair(lab, "--rate 20mbit"),
    },
    Ailment {
        name: "exit that loses 8%",
        is_for_one_prefix: true,
        inflict: |lab| impair(lab, "--loss 8%"),
    },
    Ailment { name: "target that runs 5% of the time", is_for_one_prefix: false, inflict: starve },
];

/// `north` is 2 hops from `east`, and `west` 4.
pub fn lab_with_two_holders(router: &str) -> TestLab {
    let router = format!("forwarding.router={router}");
    let lab = TestLab::up(&[
        &router,
        "forwarding.mode=peers",
        "forwarding.threshold=0",
        "east:forwarding.threshold=1000000",
    ]);
    ["north", "west"].into_iter().for_each(|holder| lab.store(holder, OBJECT));
    lab
}

fn impair(lab: &TestLab, how: &str) -> Cure {
    lab.fault(&format!("link north internet --one-way --to 198.18.0.0/24 {how}"));
    Box::new(|lab| drop(lab.fault("clear")))
}

/// As a host does to a node when other programs take its processors.
fn starve(lab: &TestLab) -> Cure {
    let (pid, is_cured) =
        (Pid::from_raw(lab.pid("north") as i32), Arc::new(AtomicBool::new(false)));
    let stop = is_cured.clone();
    let mut thread = Some(std::thread::spawn(move || {
        while !is_cured.load(SeqCst) {
            for (signal, millis) in [(Signal::SIGSTOP, 190), (Signal::SIGCONT, 10)] {
                let _ = kill(pid, signal);
                std::thread::sleep(Duration::from_millis(millis));
            }
        }
    }));
    let cure = OnDrop(move || {
        stop.store(true, SeqCst);
        thread.take().map(std::thread::JoinHandle::join);
    });
    Box::new(move |_| drop(cure))
}
