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
    let configs: Vec<Config> = whole.map(|example| load(example).unwrap()).collect();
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
    let config = load(format!("{NODE}{}", sites.concat())).unwrap();
    let port =
        |host: &str| config.site(host).and_then(|site| site.origins[0].authority().port_u16());
    assert_eq!(port("www.example.com"), Some(1));
    assert_eq!(port("a.example.com"), Some(2));
    assert_eq!(port("b.a.example.com"), Some(3));
    assert_eq!(port("example.com"), None);
    assert_eq!(port("badexample.com"), None);
}
