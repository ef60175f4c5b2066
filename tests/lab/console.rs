//! The console, in Chromium, on a live array.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::browser::{Browser, ENTER, SELECT_ALL, TAB};
use crate::support::http::Connection;
use crate::support::lab::TestLab;
use crate::support::{OnDrop, wait_until};

const CONSOLE: &str = "http://127.0.0.1:9070/";
const THRESHOLD: &str = "[name='forwarding.threshold']";
const BORDERS: [&str; 4] = ["east", "west", "north", "south"];

fn log_in(lab: &mut TestLab, host: &str, port: u16, name: &str, token_file: &str) -> Browser {
    let token = std::fs::read_to_string(lab.folder().join(token_file)).unwrap();
    let mut browser = Browser::start(lab, host, port);
    browser.open(CONSOLE);
    browser.press("[name=name]", &[name, TAB, "wrong", ENTER]);
    browser.wait_for("[role=alert]", "The token is missing or wrong");
    browser.press("[name=name]", &[name, TAB, &token, ENTER]);
    browser.wait_for("#who", name);
    browser
}

fn open_settings(browser: &mut Browser) {
    browser.press("[href='#settings']", &[ENTER]);
    browser.wait_for("#revisions", "running");
}

#[test]
fn threshold_changes_on_all_nodes_and_a_second_editor_is_told_who_has_the_lease() {
    let mut lab = TestLab::up(&[]);
    let mut first = log_in(&mut lab, "east", 9515, "day shift", "admin.token");
    let mut second = log_in(&mut lab, "west", 9516, "night shift", "admin.token");
    let assert_cold = |path: &str, is_handed_off: bool| {
        for border in BORDERS {
            let (path, mut served) = (format!("/objects/2MB/{path}-{border}"), String::new());
            let backbone = lab.busiest_link(|| served = lab.get(border, &path));
            assert_eq!(
                served,
                if is_handed_off { "dc handoff".into() } else { format!("{border} fetch") }
            );
            assert!(
                if is_handed_off { backbone < 100_000 } else { backbone > 2_000_000 },
                "{backbone}"
            );
        }
    };
    assert_cold("before", true);
    first.wait_for("#nodes", "Carried");
    first.wait_for("#peers", " ms");

    open_settings(&mut first);
    first.press(THRESHOLD, &[SELECT_ALL, "0"]);
    first.wait_for("#lease", "You hold the lease on east");
    open_settings(&mut second);
    second.press("#node", &["east"]);
    second.wait_for("#lease", "day shift holds the lease on east");
    second.press(THRESHOLD, &[SELECT_ALL, "7", ENTER]);
    second.wait_for("#forwarding .results", "east: day shift holds the lease");
    second.screenshot("console-lease");
    second.click("#forwarding [type=reset]");

    // By keyboard: past six more fields and "Apply here", to "Apply to all".
    first.press(THRESHOLD, &[&TAB.repeat(8), ENTER]);
    BORDERS.iter().for_each(|border| {
        first.wait_for("#forwarding .results", &format!("{border}: saved as revision 2"))
    });
    assert_cold("after", false);
    second.wait_for("#revisions", "day shift\t\nforwarding.threshold: 2 → 0");
    second.wait_for(THRESHOLD, "0");

    first.press("[name='cache.memory']", &[SELECT_ALL, "plenty", ENTER]);
    first.wait_for("#cache .results", "line ");
    first.click("#cache [type=reset]");
    first.press("[name='access.deny_paths']", &["/objects/1KB/secret", TAB, ENTER]);
    first.wait_for("#deny .results", "east: saved");
    assert_eq!(lab.connect("east").get("/objects/1KB/secret").status(), 403);
    first.press("#peer [name=name]", &["north", TAB, TAB, "7", ENTER]);
    first.wait_for("#peer-list", ":7070\t7");
    assert_eq!(lab.peer_status("east", "north")["hops"], 7);
    first.press("#purge [name=text]", &["http://lab.example/objects/2MB/after-west", ENTER]);
    first.wait_for("#purge .results", "purged on east, dc, north, south, west");
    assert_eq!(lab.get("west", "/objects/2MB/after-west"), "west fetch");
    first.screenshot("console-settings");
    first.click("#revisions [value='1']");
    first.wait_for(THRESHOLD, "2");
    assert_eq!(lab.get("east", "/objects/2MB/rolled-back"), "dc handoff");
    lab.reload("east", |config| config + "[[site.route]]\npaths = '/old/'\nredirect = '/new'\n");
    first.press("[href='#inspect']", &[ENTER]);
    first.wait_for("#routes", "0: /old/*\tredirects with 302 to /new");
    open_settings(&mut first);
    first.click("#drain [value=drain]");
    wait_until("it is drained", || lab.status("east")["drained"] == true);

    first.click("#log-out");
    first.wait_for("body", "Log in");
    assert_eq!([first.errors(), second.errors()].concat(), Vec::<serde_json::Value>::new());
}

#[test]
fn reader_sees_the_traffic_with_a_clients_text_as_text_on_a_narrow_screen_too() {
    const MARKUP: &str = "/objects/1KB/a?&lt;img&gt;'onfocus='alert(1)";
    let mut lab = TestLab::up(&["forwarding.router=adaptive"]);
    let door = lab.console().unwrap().trim_start_matches("http://").trim_end_matches('/').parse();
    assert!(Connection::to(door.unwrap()).get("/login").text().contains("Log in"));
    let mut browser = log_in(&mut lab, "east", 9515, "<b>reader</b>", "read-only.token");
    (0..200).for_each(|_| assert_eq!(lab.connect("east").get(MARKUP).status(), 200));

    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _stop = OnDrop(|| is_done.store(true, Ordering::SeqCst));
        scope.spawn(|| {
            for count in (1..).take_while(|_| !is_done.load(Ordering::SeqCst)) {
                let object = count * 7 % (count % 5 * 40 + 3);
                lab.get(BORDERS[count % 7 % 4], &format!("/objects/200KB/{object}"));
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
        });
        let mut count = |selector: &str| {
            browser.evaluate(&format!("document.querySelectorAll('{selector}').length"))
        };
        wait_until("all is drawn", || {
            count(".curve") == 3 && count(".node") == 5 && count(".flow") != 0
        });
        browser.wait_for("#saved-total", "MB");
        browser.wait_for("#peers", "dc\tup\t3");
        browser.screenshot("console-overview");
    });

    browser.click("[href='#inspect']");
    browser.wait_for("#hottest", MARKUP);
    browser.wait_for("#router", "198.18.0.0/24");
    browser.press("[name=url]", &["http://lab.example/objects/5MB/cold", TAB, "198.18.0.2", ENTER]);
    browser.wait_for("#explanation", "handoff: Miss 1 is offered to dc");
    browser.screenshot("console-inspect");
    assert_eq!(browser.evaluate("document.querySelectorAll('img, b').length"), 0);
    open_settings(&mut browser);
    assert_eq!(
        browser.evaluate("document.querySelectorAll('#page-settings button:enabled').length"),
        0
    );

    lab.stop("south", nix::sys::signal::Signal::SIGKILL);
    browser.resize(360, 1400);
    for (page, selector, phrase) in [
        ("overview", "#nodes", "south\tdown"),
        ("inspect", "#hottest", "Why?"),
        ("settings", "#cache", "Memory"),
    ] {
        browser.click(&format!("[href='#{page}']"));
        browser.wait_for(selector, phrase);
        assert_eq!(
            browser.evaluate("document.documentElement.scrollWidth <= innerWidth"),
            true,
            "{page}"
        );
        browser.screenshot(&format!("console-narrow-{page}"));
    }
    assert_eq!(browser.errors(), Vec::<serde_json::Value>::new());
}
