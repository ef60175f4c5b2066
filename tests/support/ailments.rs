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
    Ailment { name: "exit throttled to 20 Mbit/s", is_for_one_prefix: true, inflict: throttle },
    Ailment { name: "exit that loses 8%", is_for_one_prefix: true, inflict: lose },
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

fn throttle(lab: &TestLab) -> Cure {
    let rules = "set -e; tc qdisc add dev wan0 root handle 1: htb; tc class add dev wan0 parent 1: classid 1:1 htb rate 20mbit; \
                 tc filter add dev wan0 parent 1: u32 match ip dst 198.18.0.0/24 flowid 1:1";
    lab.shell("north", rules);
    Box::new(|lab| drop(lab.shell("north", "tc qdisc del dev wan0 root")))
}

fn lose(lab: &TestLab) -> Cure {
    let rules = "table ip loss { chain lose { type filter hook forward priority 0; \
                 iifname border2 ip daddr 198.18.0.0/24 numgen random mod 100 < 8 drop; }; }";
    lab.shell("internet", &format!("echo '{rules}' | nft -f -"));
    Box::new(|lab| drop(lab.shell("internet", "nft delete table ip loss")))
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
