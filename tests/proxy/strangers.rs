//! A property test: whatever happens in whatever order, nobody gets a body that was made for another, or
//! one that was purged. `OFFRAMP_SEED` runs a seed of one's own.

use nix::sys::signal::Signal;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;

use crate::support::http::get_request;
use crate::support::node::{ADMIN, Node};
use crate::support::pages::{ALICE, BOB, Health, Pages};
use crate::support::succeeded;

const STEPS: usize = 1200;
const KINDS: [&str; 14] = [
    "etag",
    "dated",
    "both",
    "express",
    "no-cache",
    "no-store",
    "private",
    "bare",
    "varying",
    "shared",
    "file-etag",
    "file-dated",
    "file-both",
    "file-express",
];
/// Each is one page's name in all its spellings.
const NAMES: [&[&str]; 2] = [&["a", "a", "%61"], &["caf%C3%A9", "caf%C3%A9", "caf%c3%a9", "café"]];
const USERS: [(&str, &str); 5] = [
    ("alice", ALICE),
    ("bob", BOB),
    ("carol", "X-Api-Key: carol"),
    ("guest", "Cookie: _ga=3"),
    ("guest", "Accept: */*"),
];
const WISHES: [&str; 8] = [
    "",
    "",
    "",
    "Cache-Control: no-cache",
    "Cache-Control: max-age=0",
    "Cache-Control: max-stale",
    "Cache-Control: max-stale=600",
    "Cache-Control: stale-if-error=600",
];

/// A line of the config that shares these kinds of page while it is there.
struct Rule {
    line: &'static str,
    shares: &'static [&'static str],
}

static RULES: [Rule; 2] = [
    Rule { line: "default_ttl = '1d'", shares: &["etag", "dated", "both", "bare"] },
    Rule { line: "ttl = '1d'", shares: &["no-store", "both"] },
];
/// Each rule is there as a comment.
const SITE: &str =
    "#default_ttl = '1d'\n[[site.route]]\npaths = ['/no-store/', '/both/']\n#ttl = '1d'";

struct Run {
    seed: u64,
    random: Pcg64,
    origin: Pages,
    node: Node,
    health: Health,
    rule: Option<&'static Rule>,
    /// What has happened, for the message of a failure.
    events: Vec<String>,
    hits: usize,
}

impl Run {
    fn new(seed: u64) -> Self {
        let origin = Pages::start();
        let node = Node::before(&origin.mock, &format!("{SITE}\n{ADMIN}"));
        let random = Pcg64::seed_from_u64(seed);
        Self {
            seed,
            random,
            origin,
            node,
            health: Health::Up,
            rule: None,
            events: Vec::new(),
            hits: 0,
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).unwrap()
    }

    fn step(&mut self) {
        let (kind, name) = (self.pick(&KINDS), self.pick(&NAMES));
        let path = format!("/{kind}/{}", self.pick(name));
        match self.random.random_range(0..100) {
            0..70 => self.ask(kind, &path, 1),
            70..80 => self.ask(kind, &path, 4),
            80..87 => self.change_and_purge(kind, &path),
            87..91 => self.post(&path),
            91..96 => {
                self.health = match self.health {
                    Health::Up => self.pick(&[Health::Up, Health::Closing, Health::Unavailable]),
                    _ => Health::Up,
                };
                self.origin.set_health(self.health);
                self.events.push(format!("the origin is {:?}", self.health));
            }
            96..99 => self.add_or_roll_back_rule(),
            _ => self.restart(),
        }
    }

    /// This many clients ask at once.
    fn ask(&mut self, kind: &str, path: &str, count: usize) {
        let clients = Vec::from_iter((0..count).map(|_| {
            let ((user, credential), wish) = (self.pick(&USERS), self.pick(&WISHES));
            let mut client = self.node.connect();
            client.send(get_request(path, &format!("{credential}\n{wish}")));
            (user, format!("GET {path} [{credential}] [{wish}]"), client)
        }));
        for (user, request, mut client) in clients {
            let response = client.read().unwrap();
            let (status, cache_status) = (response.status(), response.field("cache-status"));
            let body = if status == 200 { response.text() } else { "" };
            self.events.push(format!("{request}: {status} {body:?} ({cache_status})"));
            if status >= 500 && self.health != Health::Up {
                continue;
            }
            self.check(status == 200, "a request has failed though the origin is up");
            let (owner, version) = body.split_once(' ').unwrap();
            // The answer to a request without credentials may get a guessed lifetime, or anybody's 304.
            let is_public = owner == "all"
                || (owner == "guest" && matches!(kind, "dated" | "both" | "express"));
            let is_shared_by_rule = self.rule.is_some_and(|rule| rule.shares.contains(&kind));
            self.check(
                owner == user || is_public || is_shared_by_rule,
                "a page has reached a stranger",
            );
            self.check(
                version == self.origin.version(path).to_string(),
                "a purged page was served",
            );
            self.hits += usize::from(response.served() == "edge hit");
        }
    }

    fn change_and_purge(&mut self, kind: &str, path: &str) {
        let url =
            format!("{}{path}", self.pick(&["http://lab.example", "https://Lab.example.:443"]));
        let (prefix, folder) = (format!("{url}*"), format!("http://lab.example/{kind}/"));
        let (how, what) = self.pick(&[
            ("url", url.as_str()),
            ("url", &url),
            ("prefix", &prefix),
            ("prefix", &folder),
            ("tag", kind),
        ]);
        self.origin.change(path);
        self.events.push(format!("{path} changes, and the {how} {what} is purged"));
        self.check(self.node.purge(how, what).json()["durable"] == true, "a purge is not durable");
        self.perhaps_crash();
    }

    fn post(&mut self, path: &str) {
        let status = self.node.post(path).status();
        self.events.push(format!("POST {path}: {status}"));
        self.perhaps_crash();
    }

    fn perhaps_crash(&mut self) {
        if self.random.random_ratio(1, 12) {
            self.node.restart(Signal::SIGKILL);
            self.events.push("SIGKILL at once".into());
        }
    }

    fn restart(&mut self) {
        let how = self.pick(&[Signal::SIGTERM, Signal::SIGKILL]);
        self.node.restart(how);
        self.events.push(format!("restart by {how}"));
    }

    fn add_or_roll_back_rule(&mut self) {
        let (rule, marks) = match self.rule.take() {
            Some(rule) => (rule, ["", "#"]),
            None => {
                let rule = self.pick(&RULES.each_ref());
                self.rule = Some(rule);
                (rule, ["#", ""])
            }
        };
        let [old, new] = marks.map(|mark| format!("\n{mark}{}", rule.line));
        self.node.edit(|config| config.replace(&old, &new));
        succeeded(self.node.ctl("reload"));
        self.events.push(format!("the config has {}", new.trim()));
    }

    #[track_caller]
    fn check(&self, holds: bool, fault: &str) {
        let last = &self.events[self.events.len().saturating_sub(200)..];
        assert!(holds, "{}\nwith seed {}, {fault}", last.join("\n"), self.seed);
    }
}

#[test]
fn nobody_gets_a_body_that_was_made_for_another_or_was_purged() {
    let own = std::env::var("OFFRAMP_SEED").map(|seed| vec![seed.parse().unwrap()]);
    std::thread::scope(|scope| {
        for seed in own.unwrap_or(vec![1, 2, 3]) {
            scope.spawn(move || {
                let mut run = Run::new(seed);
                (0..STEPS).for_each(|_| run.step());
                // A node that stored nothing would pass all the rest.
                assert!(run.hits > STEPS / 20, "with seed {seed}, there were {} hits", run.hits);
            });
        }
    });
}
