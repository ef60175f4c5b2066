//! The files that operators write, as their editors and scripts save them.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;

use crate::support::mock::Mock;
use crate::support::node::{ADMIN, Node};
use crate::support::{BINARY, assert_fails_with, succeeded, wait_until};

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

fn prefixes(node: &Node) -> u64 {
    node.status()["on_net_prefixes"].as_u64().unwrap()
}

/// A node whose file `net` has two prefixes.
fn with_customers(origin: &Mock) -> Node {
    let node = Node::before(origin, ADMIN);
    fs::write(node.file("net"), utf16("\u{feff}# ours\r10.0.0.0/8\r192.0.2.0/24\r")).unwrap();
    node.edit(|config| config + "[on_net]\nfile = 'net'\n");
    succeeded(node.ctl("reload"));
    wait_until("the file is read", || prefixes(&node) == 2);
    node
}

#[test]
fn on_net_file_that_cannot_be_read_keeps_its_prefixes() {
    let origin = Mock::of_objects();
    let node = with_customers(&origin);
    for (content, cause) in [
        (Some(utf16("# ours")), "UTF-16 with no byte-order mark"),
        (Some(b"10.0.0.0 255.0.0.0\n10.1.0.0/16".into()), "line 1: \"255.0.0.0\" is a netmask"),
        (None, "could not read"),
    ] {
        match content {
            Some(content) => fs::write(node.file("net"), content).unwrap(),
            None => fs::remove_file(node.file("net")).unwrap(),
        }
        wait_until(cause, || node.log().contains(cause));
        assert_eq!(prefixes(&node), 2);
    }
    fs::write(node.file("net"), "").unwrap();
    wait_until("an empty list counts", || prefixes(&node) == 0);
}

#[test]
fn on_net_file_is_not_read_until_its_writer_has_closed_it() {
    let origin = Mock::of_objects();
    for (is_deleted_first, start) in [(false, "10.0.0.0/8\n"), (false, ""), (true, "")] {
        let node = with_customers(&origin);
        if is_deleted_first {
            fs::remove_file(node.file("net")).unwrap();
        }
        let mut writer = File::create(node.file("net")).unwrap();
        writer.write_all(start.as_bytes()).unwrap();
        wait_until("it waits", || node.log().contains("its writer has not closed it"));
        assert_eq!(prefixes(&node), 2);
        writer.write_all(b"10.1.0.0/16\n10.2.0.0/16\n10.3.0.0/16\n").unwrap();
        drop(writer);
        wait_until("it is read", || prefixes(&node) == 3 + start.lines().count() as u64);
    }
}

#[test]
fn on_net_file_that_is_replaced_with_the_same_length_and_time_is_read() {
    let origin = Mock::of_objects();
    let node = with_customers(&origin);
    let old = fs::metadata(node.file("net")).unwrap();
    let mut new = File::create(node.file("new")).unwrap();
    write!(new, "{:1$}", "10.0.0.0/8", old.len() as usize).unwrap();
    new.set_modified(old.modified().unwrap()).unwrap();
    fs::rename(node.file("new"), node.file("net")).unwrap();
    wait_until("it is read", || prefixes(&node) == 1);
}

#[test]
fn preload_list_is_read_whole_or_refused() {
    let origin = Mock::of_objects();
    let node = Node::before(&origin, ADMIN);
    let [a, b] = ["a", "b"].map(|name| format!("http://lab.example/objects/1KB/{name}"));
    let preload = |list: &[u8]| {
        fs::write(node.file("list"), list).unwrap();
        ["list", "-"].map(|name| {
            let mut command = Command::new(BINARY);
            command
                .args(["ctl", "-c", "offramp.toml", "--admin"])
                .arg(node.bound("admin.listen").to_string());
            command.args(["preload", "--list", name]).current_dir(node.folder.path());
            command.stdin(File::open(node.file("list")).unwrap()).output().unwrap()
        })
    };
    for list in [
        utf16(&format!("\u{feff}# Amélie\r\n{a}\r\n\r\n {b} ")),
        format!("# films\r{a} # the first\r{b}\r").into(),
        [b"# Am\xe9lie\n", format!("{a}\n{b}\n").as_bytes()].concat(),
    ] {
        for said in preload(&list).map(succeeded) {
            assert!(said.contains("2 of 2 done"), "{said}");
        }
    }
    let mut asked =
        Vec::from_iter(origin.requests().iter().map(|request| request.path().to_owned()));
    asked.sort();
    assert_eq!(asked, ["/objects/1KB/a", "/objects/1KB/b"]);
    for (list, cause) in [
        (utf16(&a), "UTF-16 with no byte-order mark"),
        ([format!("{a}\n{b}").as_bytes(), b"\xe9"].concat(), "line 2: this is not UTF-8"),
        (format!("{a} {b}").into(), "line 1: this is more than one URL"),
        (format!("{a},{b}").into(), "line 1: this is more than one URL"),
        (format!("{a}\n\nfilms").into(), "line 3: \"films\" is not a URL"),
    ] {
        preload(&list).into_iter().for_each(|output| assert_fails_with(output, &[cause]));
    }
}

#[test]
fn error_page_goes_out_as_its_bytes() {
    let (origin, pages) = (Mock::of_objects(), tempfile::tempdir().unwrap());
    let more =
        format!("[access]\ndeny_paths = '/no'\n[errors]\npages = {:?}\n{ADMIN}", pages.path());
    fs::write(pages.path().join("._403.html"), b"\0\x05\x16\x07").unwrap();
    let node = Node::before(&origin, &more);
    for (saved, content_type, sent) in [
        (
            b"D\xe9sol\xe9\r\n{{url}}".to_vec(),
            "text/html",
            b"D\xe9sol\xe9\r\nlab.example/no/&#233;&amp;".to_vec(),
        ),
        (
            utf16("\u{feff}é {{url}}"),
            "text/html; charset=utf-16",
            utf16("\u{feff}é lab.example/no/é&amp;"),
        ),
    ] {
        fs::write(pages.path().join("403.html"), saved).unwrap();
        succeeded(node.ctl("reload"));
        let page = node.get("/no/é&");
        assert_eq!((page.field("content-type"), page.body), (content_type.into(), sent));
    }
    fs::write(pages.path().join("403.html"), utf16("{{url}}")).unwrap();
    assert_fails_with(node.ctl("reload"), &["403.html is not text, or is UTF-16 with no"]);
}

#[test]
fn token_file_may_have_comments() {
    let origin = Mock::of_objects();
    let node = Node::before(&origin, ADMIN);
    fs::write(node.file("admin.token"), "# for the night shift\r\nsesame\r\n").unwrap();
    succeeded(node.ctl("reload"));
    assert_eq!(node.admin("/api/v1/status").status(), 200);
}

#[test]
fn file_of_authorities_that_is_cut_short_is_refused() {
    let origin = Mock::of_objects();
    let node = Node::before(&origin, ADMIN);
    let pem = rcgen::generate_simple_self_signed(["ca.example".into()]).unwrap().cert.pem();
    node.edit(|config| config + "[acme]\nca_file = 'ca.pem'\n");
    let check = |content: &str| {
        fs::write(node.file("ca.pem"), content).unwrap();
        let mut command = Command::new(BINARY);
        command
            .args(["check", "--file-only", "-c"])
            .arg(node.file("offramp.toml"))
            .output()
            .unwrap()
    };
    succeeded(check(&pem));
    assert_fails_with(check(&format!("{pem}{}", &pem[..100])), &["damaged or cut short"]);
}
