//! Readers of one sliced object, when a fetch that they share stalls, fails or is given up.

use std::io::Read;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;

use crate::support::films::{Films, MIB, film};
use crate::support::http::get_request;
use crate::support::mock::Gate;
use crate::support::node::Node;
use crate::support::{OnDrop, wait_until};

const FILM: &str = "/objects/20MB/film";

#[test]
fn reader_that_gives_up_on_anothers_fetch_asks_once_for_all_that_it_lacks() {
    for (stall_at, stalled_len) in [(0, MIB), (MIB / 2, MIB), (MIB / 2, 3 * MIB)] {
        let (origin, films) = Films::start();
        let (gate, has_stalled) = (Gate::default(), AtomicBool::new(false));
        let _open = OnDrop(|| gate.open());
        let held = gate.clone();
        films.hinder(move |offset| {
            if offset == stall_at && !has_stalled.swap(true, SeqCst) {
                held.pass();
            }
            true
        });
        let node = Node::before(&origin, "collapse_timeout = '200ms'");
        node.connect().get_range(FILM, 9 * MIB..10 * MIB);
        let mut first = node.connect();
        first.send(get_request(FILM, &format!("Range: bytes=0-{}", stalled_len - 1)));
        wait_until("the first slice is asked for", || origin.requests().len() == 2);

        // While it waits for the first slice, it claims the next two, if they are free.
        node.connect().get_range(FILM, 0..3 * MIB);
        assert_eq!(node.connect().get_range(FILM, 0..3 * MIB), "edge hit");
        let requests = origin.requests();
        let asks = requests.iter().filter(|request| request.field("range").starts_with("bytes=0-"));
        assert_eq!(asks.count(), 2);
        assert_eq!(requests.len(), if stalled_len == MIB { 4 } else { 3 });
    }
}

#[test]
fn no_viewer_gets_a_wrong_byte_whatever_becomes_of_the_fetches() {
    const LEN: u64 = 3_000_000;
    const VIEWERS: u64 = 8;
    const VIEWS: u64 = 40;
    for tiers in ["", "disk = '2MiB'", "disk = 0\nmemory = '2MiB'"] {
        let (origin, films) = Films::start();
        let faults = Mutex::new(Pcg64::seed_from_u64(1));
        films.hinder(move |_| {
            let draw = faults.lock().unwrap().random_range(0..100);
            if draw < 4 {
                std::thread::sleep(Duration::from_millis(30));
            }
            draw < 96
        });
        let config = format!("collapse_timeout = '10ms'\n[cache]\nslice = '128KiB'\n{tiers}");
        let node = Node::before(&origin, &config);
        let whole = AtomicU64::new(0);
        let view = |path: &str, random: &mut Pcg64| {
            let start = if random.random() { 0 } else { random.random_range(0..LEN) };
            let len = (LEN - start).min(1 << random.random_range(10..23));
            let mut client = node.connect();
            client.send(get_request(path, &format!("Range: bytes={start}-")));
            let mut body = Vec::new();
            if client.read_head().is_ok_and(|head| head.status() == 206) {
                // A response may be cut, as the origin's are.
                let _ = (&mut client.0).take(len).read_to_end(&mut body);
            }
            assert!(body == film(path, 0, "").bytes(start, body.len()), "{path} from {start}");
            whole.fetch_add((body.len() as u64 == len).into(), SeqCst);
        };
        std::thread::scope(|scope| {
            for seed in 0..VIEWERS {
                scope.spawn(move || {
                    let mut random = Pcg64::seed_from_u64(seed);
                    for round in 0..VIEWS {
                        view(&format!("/objects/{LEN}/{}", round / 2), &mut random);
                    }
                });
            }
        });
        let whole = whole.into_inner();
        assert!(whole >= VIEWERS * VIEWS * 3 / 4, "only {whole} are whole, with {tiers}");
    }
}
