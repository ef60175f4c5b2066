//! Thresholds and routers, on real handoffs.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use nix::sys::signal::Signal;
use offramp_netns::client::{Download, How};
use offramp_netns::replay::Replay;
use offramp_policy::{Mode, Router, Threshold};
use offramp_sim::workload::Workload;

use crate::support::lab::{TestLab, options};
use crate::support::{BINARY, wait_until};

#[test]
fn auto_rents_longer_for_a_larger_object_and_the_cap_replicates_it() {
    // A busy machine makes the pings slow, and this is about bytes.
    let lab = TestLab::small(&[
        "forwarding.threshold=auto",
        "forwarding.max_handoffs=30",
        "wait.per_mb=1000h",
    ]);
    let handoffs =
        |path: &str| (0..40).take_while(|_| lab.get("east", path) == "dc handoff").count();
    let small = handoffs("/objects/10KB/a");
    assert!((3..12).contains(&small), "{small}");
    assert_eq!(handoffs("/objects/1MB/a"), 30);
    assert_eq!(lab.get("east", "/objects/1MB/a"), "east hit");
    // What was assumed, 700 bytes and 2%, has given way to what was measured.
    let costs = &lab.status("east")["costs"];
    assert_ne!(costs["control_bytes"], 700.0);
    assert!((300.0..900.0).contains(&costs["control_bytes"].as_f64().unwrap()), "{costs}");
    assert!(costs["ack_ratios"][3].as_f64().unwrap() < 0.02, "{costs}");
}

#[test]
fn site_and_path_override_the_threshold_and_explain_foretells_each_step() {
    let lab =
        TestLab::small(&["site.threshold=1", "site.rule=[{ paths = '*/hot', threshold = 0 }]"]);
    for (path, decision, served) in [
        ("/objects/1MB/a", "handoff", "dc handoff"),
        ("/objects/1MB/a", "fetch", "east fetch"),
        ("/objects/1MB/a", "hit", "east hit"),
        ("/objects/1MB/hot", "fetch", "east fetch"),
    ] {
        // Asking changes nothing. The wait follows the round trip, which any ping may change.
        let [mut first, mut second] = [lab.explain(path), lab.explain(path)];
        (first["wait_ms"], second["wait_ms"]) = (0.into(), 0.into());
        assert_eq!(first, second);
        assert_eq!(first["decision"], decision);
        assert_eq!(lab.get("east", path), served);
    }
    let explained = lab.explain("/objects/1MB/b");
    assert_eq!((&explained["target"], &explained["ways"][0]["hops"]), (&"dc".into(), &3.0.into()));
}

#[test]
fn every_router_and_location_serves_a_replay_intact() {
    let routers = Router::ALL.map(|router| vec![format!("forwarding.router={}", router.name())]);
    let locations =
        ["icp", "directory"].map(|location| vec![format!("cluster.location={location}")]);
    let mut feed = Workload { requests: 1200, objects: 150, ..Workload::WEB }.generate(4);
    let requests = Vec::from_iter((&mut feed).map(offramp_sim::trace::Access::whole));
    let variants = [&routers[..], &locations].concat();
    let replay = Replay {
        requests: &requests,
        feed: &feed,
        modes: &[Mode::Peers],
        thresholds: &[Threshold::Count(5)],
        variants: &variants,
        at_once: 8,
    };
    for run in &replay.run(&options(&[])).unwrap()[1..] {
        assert!(run.wrong == 0 && run.handoffs > 100 && run.hit_rate > 0.4, "{run:?}");
    }
}

#[test]
fn carp_gives_each_url_one_owner_which_fetches_it_once() {
    let lab = TestLab::up(&["forwarding.router=carp", "forwarding.mode=peers"]);
    for path in (0..8).map(|number| format!("/objects/1MB/{number}")) {
        let served = ["east", "west", "north", "south"].map(|border| lab.get(border, &path));
        let owner = served[0].split(' ').next().unwrap();
        assert!(served.iter().all(|served| served.starts_with(owner)), "{served:?}");
        assert_eq!(served.iter().filter(|served| served.ends_with("handoff")).count(), 3);
    }
    assert_eq!(lab.log("origin-server").lines().count(), 8);
}

#[test]
fn search_of_several_hops_moves_the_connection_once_and_teaches_the_way() {
    let lab = TestLab::up(&[
        "forwarding.router=adc",
        "forwarding.mode=peers",
        "forwarding.threshold=100",
    ]);
    let count = |node: &str, key: &str| lab.status(node).pointer(key).unwrap().as_u64().unwrap();
    let taken = || {
        ["west", "north", "south"]
            .map(|node| count(node, "/requests/for_entry"))
            .iter()
            .sum::<u64>()
    };
    let long_search = (0..40).map(|number| format!("/objects/1MB/{number}")).find_map(|path| {
        let before = (count("east", "/peer_requests"), taken());
        let served = lab.get("east", &path);
        let is_long = count("east", "/peer_requests") > before.0 + 1 && served.ends_with("handoff");
        assert_eq!(taken() - before.1, u64::from(served.ends_with("handoff")));
        is_long.then_some((path, served))
    });
    let (path, served) = long_search.unwrap();
    let knows = |node: &&str| {
        lab.shell(node, &format!("$OFFRAMP ctl -c {node}.toml explain http://lab.example{path}"))
            .contains("is_location")
    };
    wait_until("those on the way have learned", || {
        ["west", "north", "south"].into_iter().filter(knows).count() >= 2
    });
    let before = count("east", "/peer_requests");
    assert_eq!(lab.get("east", &path), served);
    assert_eq!(count("east", "/peer_requests"), before + 1);
}

#[test]
fn parent_fetches_for_its_children_and_takes_their_connections() {
    let lab = TestLab::up(&[
        "forwarding.mode=peers",
        "forwarding.threshold=1",
        "cluster.summary_interval=1h",
    ]);
    for child in ["east", "south"] {
        lab.reload(child, |config| {
            config.replace("name = \"north\"", "name = \"north\"\nparent = true")
        });
        lab.wait_until_linked(child).unwrap();
    }
    let served = ["east", "south", "east", "east"].map(|child| lab.get(child, "/objects/1MB/a"));
    assert_eq!(served, ["north handoff", "north handoff", "east fetch", "east hit"]);
    assert_eq!(lab.log("origin-server").lines().count(), 1);
    lab.stop("north", Signal::SIGKILL);
    assert_eq!(lab.get("east", "/objects/1MB/b"), "east fetch");
}

#[test]
fn nodes_that_leave_and_join_cost_only_what_they_were_sending() {
    const AT_ONCE: usize = 4;
    for router in ["adaptive", "carp", "adc"] {
        let settings = [
            &format!("forwarding.router={router}"),
            "north:forwarding.threshold=0",
            "east:forwarding.threshold=1000000",
            "east:cache.disk=0",
            "east:cache.memory=1",
        ];
        let mut lab = TestLab::up(&settings);
        let paths: Vec<_> = (0..20).map(|number| format!("/objects/100KB/{number}")).collect();
        paths.iter().for_each(|path| drop(lab.get("north", path)));
        let downloads: Vec<_> =
            paths.iter().map(|path| Download { border: 0, path: path.clone() }).collect();
        let (view, is_over) =
            (offramp_netns::Lab::open(lab.name()).unwrap(), AtomicBool::new(false));
        let [failed, by_north, done] = [0; 3].map(AtomicUsize::new);
        let replay = || {
            while !is_over.load(SeqCst) {
                let note = |_: &Download, result: Result<offramp_netns::client::Delivery, _>| {
                    done.fetch_add(1, SeqCst);
                    match result {
                        Ok(got) => drop(by_north.fetch_add(
                            usize::from(got.served_by == "north" && got.how == How::Handoff),
                            SeqCst,
                        )),
                        Err(error) => {
                            assert!(!format!("{error:#}").contains("was wrong"));
                            failed.fetch_add(1, SeqCst);
                        }
                    }
                };
                view.download_all(&downloads, AT_ONCE, note).unwrap();
            }
        };
        let grows = |count: &AtomicUsize, by| {
            let before = count.load(SeqCst);
            wait_until("requests are served", || count.load(SeqCst) >= before + by);
        };
        std::thread::scope(|scope| {
            scope.spawn(replay);
            let _stop = crate::support::OnDrop(|| is_over.store(true, SeqCst));
            for (how, allowed) in [(Signal::SIGTERM, 0), (Signal::SIGKILL, AT_ONCE)] {
                grows(&done, 100);
                lab.stop("north", how);
                grows(&done, 100);
                lab.start_node(BINARY.as_ref(), "north").unwrap();
                // ADC has learned other places for these objects, and has no reason to go back.
                grows(if router == "adc" { &done } else { &by_north }, 10);
                assert!(failed.load(SeqCst) <= allowed, "{router}: {failed:?} failed after {how}");
            }
        });
        lab.assert_settles();
    }
}
