//! What must hold on any host, however it is built.

use super::http::get_request;
use super::lab::TestLab;

/// Too long for the kernels' buffers.
pub const LARGE: &str = "/dynamic/20MB/a";
/// Less than any one body that is handed off.
const MOST_ON_BACKBONE: u64 = 1_000_000;

impl TestLab {
    /// In each family, one connection goes to the agent, comes home and goes again. A later request of
    /// several segments reaches it there.
    #[track_caller]
    pub fn assert_hands_off(&self, what: &str) {
        let padding = format!("X-Padding: {}", "x".repeat(12_000));
        let on_backbone = self.busiest_link(|| {
            for v6 in [false, true] {
                let mut client = self.connect_from("client", self.service("east", v6));
                for (path, fields, served) in [
                    ("/dynamic/3MB/a", "", "dc handoff"),
                    ("/dynamic/1MB/b", &padding, "dc handoff"),
                    ("/dynamic/1KB/c", "", "east fetch"),
                    ("/dynamic/1KB/d", &padding, "east fetch"),
                    ("/dynamic/1MB/e", "", "dc handoff"),
                ] {
                    let response = client.send(get_request(path, fields)).read();
                    let response = response
                        .unwrap_or_else(|error| panic!("{what}: {path}, v6: {v6}: {error}"));
                    assert_eq!(response.intact(path), served, "{what}: {path}, v6: {v6}");
                }
            }
        });
        assert!(on_backbone < MOST_ON_BACKBONE, "{what}: {on_backbone}");
        assert_eq!(self.counter("dc", "TcpInCsumErrors"), 0, "{what}");
    }

    /// Downloads in each family are under way at the agent while `change` runs.
    #[track_caller]
    pub fn assert_downloads_outlast(&self, what: &str, change: impl FnOnce()) {
        let begun = [false, true].map(|v6| {
            let mut client = self.connect_from("client", self.service("east", v6));
            let head = client.send(get_request(LARGE, "")).read_head().unwrap();
            (client, head)
        });
        change();
        for (mut client, head) in begun {
            let response = client.read_body(head).unwrap_or_else(|error| panic!("{what}: {error}"));
            assert_eq!(response.intact(LARGE), "dc handoff", "{what}");
        }
    }

    /// From now on the Internet counts the packets that have a backbone address in them.
    pub fn watch_for_leaks(&self) {
        let rules = [
            "ip saddr 10.0.0.0/16",
            "ip daddr 10.0.0.0/16",
            "ip6 saddr fd00::/48",
            "ip6 daddr fd00::/48",
        ];
        let rules =
            rules.map(|rule| format!("{rule} tcp dport != 7070 counter name leaks;")).concat();
        // The links to peers follow a default route, as any connection would.
        let chain = format!(
            "chain early {{ type filter hook prerouting priority -500; tcp sport 7070 accept; {rules} }}"
        );
        self.shell(
            "internet",
            &format!("nft 'table inet watch {{ counter leaks {{}}; {chain}; }}'"),
        );
    }

    pub fn leaks(&self) -> u64 {
        let shown = self.shell("internet", "nft list counter inet watch leaks");
        shown
            .split_whitespace()
            .skip_while(|word| *word != "packets")
            .nth(1)
            .unwrap()
            .parse()
            .unwrap()
    }

    /// How `east` steers on its first public interface.
    pub fn steering(&self) -> String {
        self.status("east")["public_interfaces"][0]["steering"].as_str().unwrap_or_default().into()
    }

    /// Waits until `east` has all its links, and nothing stands in the way of a handoff to the agent.
    pub fn await_handoffs(&self) {
        self.wait_until_linked("east").unwrap();
        super::wait_until("it hands off", || {
            ["east", "dc"]
                .iter()
                .all(|node| self.status(node)["host_problems"] == serde_json::json!([]))
                && self.get("east", "/dynamic/100KB/a") == "dc handoff"
        });
    }
}
