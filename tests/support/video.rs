//! A player's requests on one HTTP/2 connection, by real clients: a cached page, ten cold segments,
//! and ten hot ones.

use std::process::Command;

use offramp_netns::LinkKind;
use offramp_netns::content::Content;

use super::lab::TestLab;
use super::mock::{Mock, response, send_object};
use super::wait_until;

pub const SEGMENTS: usize = 10;
pub const SEGMENT_LEN: u64 = 2_000_000;
const SERVICE: &str = "https://203.0.113.10";

/// It tells the origin each segment's sum, and how many further connections it has needed.
const PLAYER: &str = "<script type=module>
    const sums = [];
    for (const path of location.hash.slice(1).split(',')) {
      const body = new Uint8Array(await (await fetch(path)).arrayBuffer());
      sums.push(body.reduce((sum, byte) => (Math.imul(sum, 31) + byte) >>> 0, 0));
    }
    const opened = performance.getEntriesByType('resource').filter((it) => it.connectEnd > it.connectStart);
    fetch(`/seen?${location.hash.slice(1, 40)}&${sums}&${opened.length}`, { method: 'POST' });
    </script><link rel=icon href=data:,>";

#[derive(Clone, Copy, Debug)]
pub enum Player {
    Chromium,
    Firefox,
    /// These two ask for all segments at once.
    Curl,
    Nghttp,
}

/// As shares of the segments' bytes, by the links' own counters.
#[derive(Debug)]
pub struct Shares {
    pub cold_on_backbone: f64,
    pub hot_from_entry: f64,
}

/// A lab with the page and the hot segments at `east`.
pub struct Cinema {
    pub lab: TestLab,
    origin: Mock,
}

pub fn segments(name: &str) -> Vec<String> {
    Vec::from_iter((0..SEGMENTS).map(|number| format!("/objects/2MB/{name}-{number}")))
}

impl Cinema {
    pub fn open(settings: &[&str]) -> Self {
        let settings = [settings, &["north:forwarding.threshold=0"]].concat();
        let (lab, origin) = TestLab::with_origin(&settings, |listener| {
            Mock::on(listener, |request, connection| match request.path() {
                "/player" => drop(connection.send(response(
                    200,
                    "Content-Type: text/html\nCache-Control: max-age=3600",
                    PLAYER,
                ))),
                path if Content::at(path).is_some() => {
                    drop(send_object(&request, connection, || ()))
                }
                _ => drop(connection.send(response(200, "", ""))),
            })
        });
        let cinema = Self { lab, origin };
        cinema.store(
            "customer",
            "203.0.113.10",
            &[segments("hot"), vec!["/player".into()]].concat(),
        );
        cinema
    }

    fn store(&self, host: &str, border: &str, paths: &[String]) {
        let urls: String =
            paths.iter().map(|path| format!(" -o /dev/null {SERVICE}{path}")).collect();
        self.lab.shell(host, &format!("curl -sSf --cacert ca.pem --connect-to ::{border}:{urls}"));
    }

    /// Has `north` store these, and waits until `east` knows.
    pub fn store_at_peer(&self, paths: &[String]) {
        let known = self.lab.known_objects("north") + paths.len() as u64;
        self.store("client-north", "203.0.113.12", paths);
        wait_until("the summary arrives", || self.lab.known_objects("north") >= known);
    }

    /// Checks every body.
    pub fn play(&mut self, player: Player, cold: &[String]) -> Shares {
        let paths = [cold, &segments("hot")].concat();
        self.lab.assert_settles();
        let sent_by_entry = |lab: &TestLab| {
            let links = lab.link_bytes().unwrap();
            links
                .iter()
                .find(|link| link.kind == LinkKind::Exit && link.to == "east")
                .unwrap()
                .returned
        };
        let (links, sent_before) = (self.lab.link_bytes().unwrap(), sent_by_entry(&self.lab));
        match player {
            Player::Chromium | Player::Firefox => self.browse(player, &paths),
            Player::Curl => self.curl(&paths),
            Player::Nghttp => self.nghttp(&paths),
        }
        let on_backbone = self.lab.busiest_link_since(&links);
        // Each frame of 1,514 bytes has 1,448 of TCP's, and TLS and HTTP/2 take 0.2% of those.
        let payload = (sent_by_entry(&self.lab) - sent_before) as f64 * 1448.0 / 1514.0 * 0.998;
        let whole = (SEGMENTS as u64 * SEGMENT_LEN) as f64;
        Shares { cold_on_backbone: on_backbone as f64 / whole, hot_from_entry: payload / whole }
    }

    fn browse(&mut self, player: Player, paths: &[String]) {
        let list = paths.join(",");
        let url = format!("{SERVICE}/player#{list}");
        let start = if let Player::Firefox = player {
            format!(
                "certutil -N --empty-password -d sql:$HOME && certutil -A -n lab -t C,, -i ca.pem -d sql:$HOME && \
                 exec firefox-esr --headless --no-remote --profile $HOME '{url}'"
            )
        } else {
            format!(
                "exec chromium --headless --no-sandbox --disable-gpu --disable-background-networking --no-proxy-server \
                 --user-data-dir=$HOME --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 203.0.113.10' --remote-debugging-port=0 \
                 --ignore-certificate-errors-spki-list=$(openssl pkey -in site.key -pubout -outform der | openssl dgst -sha256 -binary | base64) '{url}'"
            )
        };
        let home = tempfile::tempdir_in(self.lab.folder()).unwrap().keep();
        let mut command = Command::new("sh");
        command.args(["-c", &start]).env("HOME", home).current_dir(self.lab.folder());
        self.lab.start("browser", "client", &mut command).unwrap();
        let start = format!("/seen?{}&", &list[..39]);
        let report = || {
            self.origin
                .requests()
                .iter()
                .find_map(|request| Some(request.path().strip_prefix(&start)?.to_owned()))
        };
        wait_until("the player has ended", || report().is_some());
        let sum = |path: &String| {
            let body = Content::at(path).unwrap().bytes(0, usize::MAX);
            body.iter()
                .fold(0_u32, |sum, byte| sum.wrapping_mul(31).wrapping_add((*byte).into()))
                .to_string()
        };
        assert_eq!(
            report().unwrap(),
            format!("{}&0", Vec::from_iter(paths.iter().map(sum)).join(","))
        );
        self.lab.stop("browser", nix::sys::signal::Signal::SIGTERM);
        // The lab takes a program that has ended for a failure.
        self.lab.signal("browser", nix::sys::signal::Signal::SIGTERM, true).unwrap();
    }

    fn curl(&self, paths: &[String]) {
        let urls: String = paths
            .iter()
            .enumerate()
            .map(|(index, path)| format!(" -o {index} {SERVICE}{path}"))
            .collect();
        let line = format!(
            "curl -sS --parallel --cacert ca.pem -w '%{{num_connects}}' -o page {SERVICE}/player{urls}"
        );
        assert_eq!(self.lab.shell("client", &line).replace('0', ""), "1");
        for (index, path) in paths.iter().enumerate() {
            assert_eq!(self.lab.assert_saved(&index.to_string(), path), "");
        }
    }

    /// It writes all bodies between the entries of its log, which name the stream after each frame's data.
    fn nghttp(&self, paths: &[String]) {
        let urls: String = paths.iter().map(|path| format!(" {SERVICE}{path}")).collect();
        self.lab.shell("client", &format!("nghttp -yv --no-dep {SERVICE}/player{urls} > frames"));
        let shown = std::fs::read(self.lab.folder().join("frames")).unwrap();
        let mut bodies = vec![Vec::<u8>::new(); paths.len() + 1];
        let mut data = Vec::new();
        let mut rest = &shown[..];
        while let Some((before, entry, after)) = next_entry(rest) {
            // What precedes the first entry is about TLS.
            if rest.len() < shown.len() {
                data.extend(before);
            }
            if let Some((_, frame)) = entry.split_once("recv DATA frame") {
                let stream = frame.split(['=', '>']).nth(3).unwrap();
                bodies[stream.parse::<usize>().unwrap() / 2].append(&mut data);
            }
            rest = after;
        }
        for (body, path) in bodies[1..].iter().zip(paths) {
            assert!(*body == Content::at(path).unwrap().bytes(0, usize::MAX), "{path}");
        }
    }
}

/// Splits nghttp's output at the next entry of its log: `[  0.012] recv ...`, and indented lines.
fn next_entry(output: &[u8]) -> Option<(&[u8], &str, &[u8])> {
    let is_mark =
        |at: &usize| output[*at..].starts_with(b"] recv ") || output[*at..].starts_with(b"] send ");
    let start = memchr::memrchr(b'[', &output[..memchr::memchr_iter(b']', output).find(is_mark)?])?;
    let is_last = |at: &usize| !output[start + at..].starts_with(b"\n          ");
    let end = start + memchr::memchr_iter(b'\n', &output[start..]).find(is_last)? + 1;
    Some((&output[..start], str::from_utf8(&output[start..end]).unwrap(), &output[end..]))
}
