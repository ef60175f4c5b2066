//! Origins that log a connection in, by NTLM or Negotiate.

use crate::support::mock::{Mock, answer_by_login};
use crate::support::node::{Node, config};

#[test]
fn login_serves_its_own_client_connection_and_no_other() {
    for scheme in ["NTLM", "negotiate"] {
        let origins = [(); 2].map(|()| Mock::answering(answer_by_login));
        let [first, second] =
            origins.each_ref().map(|origin| format!("'http://{}'", origin.address));
        let in_turns =
            config(origins[0].address, "").replace(&first, &format!("[{first}, {second}]"));
        let node = Node::with_config(&in_turns);
        let (mut ann, mut bob) = (node.connect(), node.connect());
        for (client, user) in [(&mut ann, "ann"), (&mut bob, "bob")] {
            assert_eq!(client.get("/inbox").status(), 401);
            let login = client.get_with("/inbox", &format!("Authorization: {scheme} {user}"));
            assert_eq!(login.text(), format!("inbox of {user}"));
        }
        for _ in 0..3 {
            assert_eq!(ann.get("/inbox").text(), "inbox of ann");
            assert_eq!(bob.request("POST", "/inbox", "", "x").text(), "inbox of bob");
            assert_eq!(node.get("/inbox").status(), 401);
        }
        drop((ann, bob));
        assert_eq!([node.get("/inbox").status(), node.get("/inbox").status()], [401; 2]);
    }
}
