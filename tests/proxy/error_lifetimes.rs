//! A site's lifetimes are for successes.

use crate::support::mock::{Mock, response};
use crate::support::node::Node;
use crate::support::wait_until;

const YEAR: &str = "public, max-age=31536000";
const FAR_OFF: &str = "Thu, 31 Dec 2099 23:55:55 GMT";

/// `/404` gets that status, and the fields that `X-Send` has. Any other path gets no valid answer.
fn by_status() -> Mock {
    Mock::answering(|request| match request.path()[1..4].parse() {
        Ok(status) => response(status, &request.field("x-send"), "text"),
        Err(_) => b"rubbish\r\n\r\n".into(),
    })
}

#[test]
fn error_is_kept_for_seconds_at_most_under_either_ttl() {
    let origin = by_status();
    let nodes =
        ["default_ttl = '1d'", "[[site.route]]\nttl = '1d'"].map(|it| Node::before(&origin, it));
    let ask = |node: &Node, path: &str| {
        let dated = "X-Send: Last-Modified: Sun, 09 Sep 2001 01:46:40 GMT";
        node.connect().get_with(path, dated).served()
    };
    for node in &nodes {
        for path in ["/302", "/307", "/400", "/403", "/429", "/500", "/503", "/none"] {
            assert_eq!([ask(node, path), ask(node, path)], ["edge fetch"; 2], "{path}");
        }
        for path in ["/200", "/301", "/404", "/410", "/501"] {
            assert_eq!([ask(node, path), ask(node, path)], ["edge fetch", "edge hit"], "{path}");
        }
        node.connect().get_with("/404-stated", "X-Send: Cache-Control: max-age=600");
    }
    for (node, path) in nodes.iter().flat_map(|node| ["/404", "/410", "/501"].map(|it| (node, it)))
    {
        wait_until("the error is stale, and not even max-stale gets it", || {
            let response = node.connect().get_with(path, "Cache-Control: max-stale");
            let is_hit = response.served() == "edge hit";
            assert!(!is_hit || response.field("age").parse::<u32>().unwrap() <= 5);
            !is_hit
        });
    }
    for node in &nodes {
        assert_eq!(["/200", "/301", "/404-stated"].map(|path| ask(node, path)), ["edge hit"; 3]);
    }
}

#[test]
fn rule_that_sets_a_lifetime_leaves_errors_alone() {
    let origin = by_status();
    let rule = format!(
        "response_headers = {{ set = {{ Cache-Control = '{YEAR}', X-Rule = 'yes' }}, add = {{ Expires = '{FAR_OFF}' }} }}"
    );
    let routes = "[[site.route]]\npaths = '/closed'\nstatus = 403\n\
                  [[site.route]]\npaths = '/moved'\nredirect = '/200'";
    let of_routes = routes.replace("\n[[", &format!("\n{rule}\n[["));
    for config in
        [format!("{rule}\n{routes}"), format!("{of_routes}\n{rule}\n[[site.route]]\n{rule}")]
    {
        let node = Node::before(&origin, &config);
        let ask = |path: &str, fields: &str| {
            let response = node.connect().get_with(path, fields);
            assert_eq!(response.field("x-rule"), "yes", "{path}");
            (response.status(), [response.field("cache-control"), response.field("expires")])
        };
        for (path, status) in [("/200", 200), ("/301", 301), ("/moved", 302)] {
            assert_eq!(ask(path, ""), (status, [YEAR, FAR_OFF].map(String::from)));
        }
        for status in [302, 403, 404, 500, 503] {
            assert_eq!(ask(&format!("/{status}"), ""), (status, Default::default()));
        }
        // The second of these is a hit.
        for _ in 0..2 {
            let own = ask("/404-stated", "X-Send: Cache-Control: max-age=60");
            assert_eq!(own, (404, ["max-age=60", ""].map(String::from)));
        }
        for (path, status) in [("/none", 502), ("/closed", 403)] {
            let (got, [control, expires]) = ask(path, "");
            assert!(got == status && !control.contains("max-age") && expires.is_empty(), "{path}");
        }
    }
}

#[test]
fn rule_that_forbids_keeping_holds_for_errors_too() {
    let origin = by_status();
    for control in ["no-store", "no-cache", "private, max-age=0"] {
        let rule = format!("response_headers = {{ set = {{ Cache-Control = '{control}' }} }}");
        let node = Node::before(&origin, &rule);
        for path in ["/200", "/302", "/404", "/503", "/none"] {
            let response = node.connect().get_with(path, "X-Send: Cache-Control: max-age=60");
            assert_eq!(response.field("cache-control"), control, "{path}");
        }
    }
}
