use super::*;
use crate::Problem;

const SITE: &str = "[[site]]\norigin = \"http://10.0.3.2:8080\"\n";
const NODE: &str = "[node]\nname = \"east\"\nlisten = [\"203.0.113.10:80\"]\n";

fn load(text: impl AsRef<[u8]>) -> Result<Config, Problem> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("cluster.key"), format!("{}\r\n", "k".repeat(32))).unwrap();
    std::fs::write(folder.path().join("short.key"), "k".repeat(31)).unwrap();
    std::fs::write(folder.path().join("admin.token"), "token").unwrap();
    let file = folder.path().join("offramp.toml");
    std::fs::write(&file, text).unwrap();
    Config::load(&file)
}

#[test]
fn examples_in_the_manual_load() {
    let examples = |page: &'static str| {
        page.split("```toml").skip(1).map(|rest| rest.split("```").next().unwrap())
    };
    let whole = examples(include_str!("../../../docs/configuration.md"))
        .chain(examples(include_str!("../../../docs/deploying.md")));
    let with_site = |example: &str| {
        format!("{example}{}", if example.contains("[[site]]") { "" } else { SITE })
    };
    let configs: Vec<Config> = whole.map(|example| load(with_site(example)).unwrap()).collect();
    assert_eq!(configs[2].node.public_interfaces, ["wan0", "wan1"]);
    assert_eq!(configs[0].cluster.as_ref().unwrap().secret.0, [b'k'; 32]);
    assert_eq!((configs[0].forwarding.min_size, configs[1].node.role), (4096, Role::Origin));
    assert!(configs[0].node.state_dir.is_absolute());
    for part in examples(include_str!("../../../docs/tls.md")) {
        toml::from_str::<Config>(&format!("{NODE}{part}")).unwrap();
    }
    for part in examples(include_str!("../../../docs/routing.md")) {
        load(format!("{NODE}{SITE}[cluster]\n{part}")).unwrap();
    }
}

#[test]
fn errors_give_the_line_and_the_cure() {
    let peer = "[[peer]]\nname = \"west\"\naddress = \"10.0.2.2:7070\"\n";
    let cases = [
        (
            "[forwarding]\ntreshold = 2".to_owned(),
            "line 7: unknown key `treshold`\nhelp:  did you mean `threshold`?",
        ),
        (
            "[forwardng]".into(),
            "line 6: unknown key `forwardng`\nhelp:  did you mean `forwarding`?",
        ),
        (
            "[forwarding]\nmode = \"on\"".into(),
            "line 7: unknown value `on`\nhelp:  this version knows: off, peers, origin",
        ),
        ("[forwarding]\nmin_size = \"4 bananas\"".into(), "line 7: \"4 bananas\" is not a size"),
        ("[forwarding]\non_net = [\"10/8\"]".into(), "line 7: \"10/8\": expected a prefix"),
        ("agent = \"dc\"".into(), "line 6: the agent `dc` is not a peer"),
        (SITE.into(), "line 6: the host \"*\" is listed twice"),
        (
            "[[site]]\norigin = \"10.0.0.1:80\"".into(),
            "line 7: \"10.0.0.1:80\": it does not start with http://",
        ),
        (
            "[[site]]\norigin = \"http://a:99999\"".into(),
            "line 7: \"http://a:99999\": it has a bad port",
        ),
        ("[cluster]\nsecret_file = \"short.key\"".into(), "holds 31 bytes, and needs 32 or more"),
        (
            "[cluster]\nsummary_interval = 0".into(),
            "line 7: `summary_interval` must be 1ms or more",
        ),
        (peer.into(), "line 6: [[peer]] needs a [cluster] section"),
        (format!("[cluster]\n{peer}{peer}"), "line 11: two peers are named `west`"),
    ];
    for (tail, expected) in cases {
        let error = load(format!("{NODE}{SITE}{tail}")).unwrap_err().to_string();
        assert!(error.contains(expected), "{tail:?} gave {error:?}");
    }
}

#[test]
fn file_saved_on_windows_loads() {
    let text = format!("\u{feff}{NODE}{SITE}").replace('\n', "\r\n");
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(load(&text).unwrap().node.name, "east");
    assert_eq!(load(utf16).unwrap().node.name, "east");
}

#[test]
fn closest_pattern_picks_the_site() {
    let site = |host: &str, port: u16| {
        format!("[[site]]\nhosts = \"{host}\"\norigin = \"http://o:{port}\"\n")
    };
    let sites = [site("WWW.example.com", 1), site("*.example.com", 2), site("*.a.example.com", 3)];
    let config = Compiled::new(load(format!("{NODE}{}", sites.concat())).unwrap());
    let port =
        |host: &str| config.site_for(host).and_then(|site| site.origins[0].authority().port_u16());
    assert_eq!(port("www.example.com"), Some(1));
    assert_eq!(port("a.example.com"), Some(2));
    assert_eq!(port("b.a.example.com"), Some(3));
    assert_eq!(port("example.com"), None);
    assert_eq!(port("badexample.com"), None);
}

#[test]
fn errors_in_a_route_give_the_line_and_the_cure() {
    let cases = [
        ("redirect = 'https://{hots}'", "no variable {hots}; use one of {client}"),
        ("redirect = 'https://$host$request_uri'", "variables stand in braces"),
        ("status = 301", "add redirect ="),
        ("request_headers = { set = { X-Real-IP = '$remote_addr' } }", "write {client}"),
        ("ttl = '1h'\nstatus = 204", "Cache-Control"),
        ("proxy_pass = 'http://a'", "did you mean `origin`?"),
        ("gzip_comp_level = 5", "this version knows: "),
        ("origin = 'http://a/v2'", "add_prefix"),
        ("strip_prefix = '/a'", "give the others a route of their own"),
        ("methods = ['GET, POST']", "not a method"),
        ("rate = '20/s'", "a table such as { requests"),
        ("rate = { requests = 20 }", "such as \"20/s\""),
        ("rate = { requests = '1/s', burst = 0 }", "1 or more"),
        ("pace = 5", "such as \"10Gbit\""),
        ("compress = 'lzma'", "a list of \"br\""),
        ("agent = 'dc'", "add a [[peer]]"),
        ("request_headers = { remove = ['Host'] }", "exactly one Host"),
        ("response_headers = { set = { 'A:' = 'b' } }", "no colon"),
        ("response_headers = { set = { A = \"b\\r\\nC: d\" } }", "line break"),
        ("response_headers = { remove = ['Content-*'] }", "would change content-length"),
        ("signed = { secret_file = 'short.key' }", "make one with"),
        ("signed = { secret_file = 'absent.key' }", "make one with"),
        ("signed = { jwks_file = 'short.key' }", "RFC 7517"),
        ("signed = { secure_link = '{path} sesame' }", "put the secret in secret_file"),
    ];
    for (line, cure) in cases {
        let problem = load(format!("{NODE}{SITE}[[site.route]]\n{line}")).unwrap_err().to_string();
        assert!(problem.contains("line 7: ") && problem.contains(cure), "{line}: {problem}");
    }
    let unreached =
        load(format!("{NODE}{SITE}[[site.route]]\n[[site.route]]\npaths = '/a'")).unwrap_err();
    assert!(unreached.cause.contains("line 7: no request reaches"), "{unreached}");
    for (first, second, is_reached) in [
        ("paths = '/v/'", "paths = '/v/paid/'", false),
        ("paths = '*.mp4'", "paths = '/v/*.mp4'", false),
        ("paths = '/v/paid/'", "paths = '/v/'", true),
        ("paths = '/v/'\nmethods = 'POST'", "paths = '/v/paid/'", true),
        ("paths = '/v/'", "paths = ['/v/paid/', '/w/']", true),
    ] {
        let routes = format!("{NODE}{SITE}[[site.route]]\n{first}\n[[site.route]]\n{second}");
        assert_eq!(load(routes).is_ok(), is_reached, "{first} before {second}");
    }
    assert!(
        load(format!("{NODE}{SITE}acme = true")).unwrap_err().to_string().contains("no wildcard")
    );
}
