//! A real Redis as the directory, over TLS, and what a node says when that fails.

use std::fs::{self, File};
use std::process::{Command, Stdio};

use offramp_netns::installed;

use crate::support::mock::Mock;
use crate::support::node::{ADMIN, Node, config};
use crate::support::{BINARY, OnDrop, reserved_address, succeeded, wait_until};
use crate::tls::certify;

#[test]
fn directory_takes_tls_and_its_errors_are_shown() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().to_owned();
    certify(&path, "redis", "127.0.0.1", 2100);
    let port = reserved_address().port();
    let flags = format!(
        "--port 0 --bind 127.0.0.1 --tls-port {port} --tls-cert-file redis.pem --tls-key-file redis.key \
         --tls-auth-clients no --unixsocket redis.sock"
    );
    let mut redis = Command::new(installed("redis-server", "redis-server").unwrap());
    let mut redis =
        redis.args(flags.split(' ')).current_dir(&path).stdout(Stdio::null()).spawn().unwrap();
    let _stop = OnDrop(|| drop(redis.kill().and_then(|()| redis.wait())));
    let allow = |rule: &str| {
        let line = ["-s", "redis.sock", "acl", "setuser", "default", rule];
        succeeded(Command::new("redis-cli").args(line).current_dir(&path).output().unwrap());
    };

    let origin = Mock::of_objects();
    let more = format!(
        "[forwarding]\nmode = 'off'\n[cluster]\nlisten = '127.0.0.1:0'\nlocation = 'directory'\n\
         directory = 'rediss://127.0.0.1:{port}'\nlookup_timeout = '30s'\n{ADMIN}"
    );
    fs::write(path.join("offramp.toml"), config(origin.address, &more)).unwrap();
    fs::write(path.join("admin.token"), "sesame").unwrap();
    fs::write(path.join("cluster.key"), "k".repeat(32)).unwrap();
    let mut run = Command::new(BINARY);
    run.args(["run", "--config", "offramp.toml"]).env("SSL_CERT_FILE", "redis.pem");
    let child = run.current_dir(&path).stderr(File::create(path.join("log")).unwrap()).spawn();
    let node = Node::of(child.unwrap(), folder);
    wait_until("the directory is up", || node.status()["directory_up"] == true);

    allow("-@scripting");
    let kill = ["-s", "redis.sock", "client", "kill", "type", "normal"];
    succeeded(Command::new("redis-cli").args(kill).current_dir(&path).output().unwrap());
    wait_until("the status tells of the refused lookups", || {
        node.status()["directory_error"].as_str().is_some_and(|error| error.contains("permission"))
    });
    assert_eq!(node.status()["directory_up"], false);
    assert!(node.log().contains("permission"));
    let metrics = node.admin("/metrics");
    let errors = metrics
        .text()
        .lines()
        .find_map(|line| line.strip_prefix("offramp_directory_errors_total "));
    assert!(errors.unwrap().parse::<u32>().unwrap() > 0);
    assert_eq!(node.get("/objects/1KB/a").status(), 200);

    allow("+@scripting");
    wait_until("the directory is up again", || node.status()["directory_up"] == true);
}
