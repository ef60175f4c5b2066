//! Routes at one node.

use crate::support::http::Message;
use crate::support::mock::{Mock, response};
use crate::support::node::{ADMIN, Node};
use crate::support::succeeded;

/// It sends the fields that `X-Send` lists, between bars.
fn obliging() -> Mock {
    Mock::answering(|request| {
        response(200, &request.field("x-send").replace('|', "\n"), request.path())
    })
}

fn last(origin: &Mock) -> Message {
    origin.requests().pop().unwrap()
}

#[test]
fn first_route_counts_and_no_spelling_gets_round_one_that_guards() {
    let (site, api) = (obliging(), obliging());
    let routes = format!(
        "[[site.route]]\npaths = ['/open/', '*.m3u8']\n[[site.route]]\npaths = '/closed/'\nstatus = 403\n\
         [[site.route]]\npaths = '/api/'\nmethods = 'get'\norigin = 'http://{}'\nstrip_prefix = '/api'\nadd_prefix = '/v2'\n\
         [[site.route]]\nscheme = 'https'\nstatus = 204",
        api.address
    );
    let node = Node::before(&site, &routes);
    for (path, status) in [
        ("/closed/a", 403),
        ("//%63losed/a", 403),
        ("/x/../closed/a", 403),
        ("/x/../closed//../a", 403),
        ("/x/a%2Fb/../../closed/a", 403),
        ("/;a%2Fb/closed/a", 403),
        ("/open/../closed/a", 400),
        ("/closed/a#.m3u8", 400),
        ("/closed/a;.m3u8", 400),
        ("/api/../a", 400),
        ("/closed/a.m3u8", 200),
    ] {
        assert_eq!(node.get(path).status(), status, "{path}");
    }
    assert_eq!(site.requests().len(), 1);
    assert_eq!(
        ["/api/a%2Fb?c", "/x/../api//a"].map(|path| node.get(path).text().to_owned()),
        ["/v2/a%2Fb?c", "/v2/a"]
    );
    assert_eq!(node.connect().request("POST", "/api/a", "", "x").text(), "/api/a");
    assert_eq!((api.requests().len(), site.requests().len()), (2, 2));
}

#[test]
fn fields_are_changed_both_ways_and_a_change_holds_for_hits_at_once() {
    let origin = obliging();
    let config = format!(
        "response_headers = {{ set = {{ X-Site = 'site', X-Both = 'site' }}, remove = ['Via', 'x-inner-*'] }}\n\
         [[site.route]]\npaths = '/a'\n\
         request_headers = {{ set = {{ Host = 'inner.example', X-User = '{{client}}', X-Forwarded-For = '{{client}}' }}, add = {{ Cookie = 'b=2' }}, remove = ['Forwarded'] }}\n\
         response_headers = {{ set = {{ X-Both = '{{path}}' }}, add = {{ Link = ['one', 'two'] }}, remove = ['Age'] }}\n{ADMIN}"
    );
    let node = Node::before(&origin, &config);
    let sent = "X-Send: Cache-Control: max-age=60|ETag: \"1\"|X-Inner-Id: 1|Link: zero|X-Site: origin\nX_User: admin\nCookie: a=1";
    for (more, status, served) in [
        ("", 200, "edge fetch"),
        ("", 200, "edge hit"),
        ("\nRange: bytes=0-0", 206, "edge hit"),
        ("\nIf-None-Match: \"1\"", 304, "edge hit"),
    ] {
        let response = node.connect().get_with("/a,\"", &format!("{sent}{more}"));
        assert_eq!((response.status(), response.served().as_str()), (status, served));
        assert_eq!(
            ["x-site", "x-both", "link", "via", "x-inner-id", "age"]
                .map(|name| response.field(name)),
            ["site", "/a%2C%22", "zero, one, two", "", "", ""]
        );
    }
    let asked = last(&origin);
    assert_eq!(
        ["host", "x-user", "x_user", "x-forwarded-for", "forwarded", "cookie"]
            .map(|name| asked.field(name)),
        ["inner.example", "127.0.0.1", "", "127.0.0.1", "", "a=1; b=2"]
    );
    succeeded(node.ctl("set site.0.route.0.response_headers.set.X-Both=new"));
    let hit = node.get("/a,\"");
    assert_eq!(
        [hit.served(), hit.field("x-both"), node.get("/b").field("x-both")],
        ["edge hit", "new", "site"]
    );
    for (removed, left) in [("ETag", ["", "1"]), ("X-Inner-Id", ["\"1\"", ""])] {
        succeeded(node.ctl(&format!("set site.0.response_headers.remove={removed}")));
        let hit = node.get("/a,\"");
        assert_eq!(hit.served(), "edge hit");
        assert_eq!(["etag", "x-inner-id"].map(|name| hit.field(name)), left);
    }
    let personal = "X-Send: Cache-Control: max-age=60|Vary: X-User";
    assert_eq!(
        [0, 1].map(|_| node.connect().get_with("/a2", personal).served()),
        ["edge fetch"; 2]
    );
    let explained = succeeded(node.ctl("explain http://lab.example/a"));
    assert!(
        explained.contains("0: /a*")
            && explained.contains("the request gets Host")
            && !explained.contains("inner.example"),
        "{explained}"
    );
}

#[test]
fn forced_lifetime_overrules_the_origin_but_for_what_is_personal() {
    let origin = obliging();
    let node = Node::before(&origin, "max_ttl = 0\n[[site.route]]\nttl = '1h'");
    let cases = [
        ("", true),
        ("Cache-Control: no-store", true),
        ("Cache-Control: no-cache, max-age=0|Age: 9999", true),
        ("Cache-Control: private", false),
        ("Set-Cookie: a=b", false),
    ];
    for (index, (fields, is_stored)) in cases.into_iter().enumerate() {
        let ask =
            || node.connect().get_with(&format!("/{index}"), &format!("X-Send: {fields}")).served();
        assert_eq!(
            [ask(), ask()],
            ["edge fetch", if is_stored { "edge hit" } else { "edge fetch" }],
            "{fields}"
        );
    }
}

#[test]
fn fields_and_cookies_in_the_key_keep_copies_apart_until_one_purge() {
    let origin = Mock::answering(|request| {
        response(
            200,
            "Cache-Control: max-age=60",
            format!("{} {}", request.field("x-device"), request.field("cookie")),
        )
    });
    let node = Node::before(&origin, &format!("[[site.route]]\n{ADMIN}"));
    let ask = |fields: &str| {
        let response = node.connect().get_with("/", fields);
        format!("{}: {}", response.served(), response.text())
    };
    assert_eq!(ask(""), "edge fetch:  ");
    succeeded(node.ctl("set site.0.route.0.key_headers=X-Device site.0.route.0.key_cookies=lang"));
    for (fields, expected) in [
        ("X-Device: tv\nCookie: lang=de; id=1", "edge fetch: tv lang=de; id=1"),
        ("X-Device: tv\nCookie: id=2; lang=de", "edge hit: tv lang=de; id=1"),
        ("X-Device: tv\nCookie: lang=fr; xlang=de", "edge fetch: tv lang=fr; xlang=de"),
        ("X-Device: phone\nCookie: lang=de", "edge fetch: phone lang=de"),
        ("X-Device: tv\nCookie: lang=fr", "edge hit: tv lang=fr; xlang=de"),
    ] {
        assert_eq!(ask(fields), expected);
    }
    assert_eq!(ask("X_Device: tv\nCookie: lang=it"), "edge fetch:  lang=it");
    assert_eq!(last(&origin).field("x_device"), "", "some origins read it as X-Device");
    succeeded(node.ctl("purge --url http://lab.example/"));
    assert_eq!(ask("X-Device: tv\nCookie: lang=fr"), "edge fetch: tv lang=fr");
}

#[test]
fn site_may_have_only_answers_and_a_route_can_be_added_live() {
    let config = format!(
        "[node]\nname = 'edge'\nlisten = '127.0.0.1:0'\n[[site]]\n[[site.route]]\npaths = '/go/'\nstrip_prefix = '/go'\nredirect = '{{target}}'\n{ADMIN}"
    );
    let node = Node::with_config(&config);
    let response = node.get("/go//other.example?a");
    assert_eq!(
        (response.status(), response.field("location").as_str(), node.get("/ping").status()),
        (302, "/other.example?a", 404)
    );
    succeeded(node.ctl("set site.0.route.1={paths='/ping',respond='pong'}"));
    assert_eq!(node.get("/ping").text(), "pong");
    assert!(succeeded(node.ctl("sites")).contains("redirects with 302 to {target}"));
}

#[test]
fn write_through_a_route_for_writes_alone_still_purges() {
    let origin = Mock::answering(|_| response(200, "Cache-Control: max-age=60", "page"));
    let node = Node::before(&origin, "[[site.route]]\nmethods = 'POST'\nbypass = true");
    let ask = |method: &str| node.connect().request(method, "/", "", "").served();
    assert_eq!(["GET", "GET"].map(ask), ["edge fetch", "edge hit"]);
    ask("POST");
    assert_eq!(ask("GET"), "edge fetch");
}
