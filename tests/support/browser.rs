//! Headless Chromium on a lab's host, driven by WebDriver. It ends with the lab.

use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;

use base64::Engine;
use serde_json::{Value, json};

use super::http::Connection;
use super::lab::TestLab;
use super::wait_until;

pub const TAB: &str = "\u{e004}";
pub const ENTER: &str = "\u{e007}";
/// Control-A, and then Control is let go.
pub const SELECT_ALL: &str = "\u{e009}a\u{e000}";

pub struct Browser {
    driver: Connection,
    session: String,
}

impl Browser {
    /// Each has cookies of its own, and needs a `port` of its own.
    pub fn start(lab: &mut TestLab, host: &str, port: u16) -> Self {
        Self::start_with(
            lab,
            host,
            port,
            &["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
        )
    }

    pub fn start_with(lab: &mut TestLab, host: &str, port: u16, more: &[&str]) -> Self {
        let name = format!("browser-{port}");
        let profile = format!("--user-data-dir={}", lab.folder().join(&name).display());
        lab.start(&name, host, Command::new("chromedriver").arg(format!("--port={port}"))).unwrap();
        let namespace = lab.namespace(host).unwrap();
        let connect = || namespace.run(|| TcpStream::connect((Ipv4Addr::LOCALHOST, port))).unwrap();
        wait_until("chromedriver listens", || connect().is_ok());
        let mut browser =
            Self { driver: Connection::new(connect().unwrap()), session: String::new() };
        let args = [
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--disable-background-networking",
            &profile,
        ];
        let args = [&args, more].concat();
        let wanted = json!({ "goog:chromeOptions": { "args": args }, "goog:loggingPrefs": { "browser": "SEVERE" } });
        let session = browser.call("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser.resize(1280, 900);
        browser
    }

    #[track_caller]
    fn call(&mut self, path: &str, body: Value) -> Value {
        let path = format!("/session{}{path}", self.session);
        let answer = self.driver.request("POST", &path, "", &body.to_string());
        assert_eq!(answer.status(), 200, "{path} {body}: {}", answer.text());
        answer.json()["value"].take()
    }

    fn devtools(&mut self, command: &str, parameters: Value) -> Value {
        self.call("/goog/cdp/execute", json!({ "cmd": command, "params": parameters }))
    }

    pub fn resize(&mut self, width: u32, height: u32) {
        let screen =
            json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        self.devtools("Emulation.setDeviceMetricsOverride", screen);
    }

    /// Empties its cache.
    pub fn forget(&mut self) {
        self.devtools("Network.clearBrowserCache", json!({}));
    }

    pub fn open(&mut self, url: &str) {
        self.call("/url", json!({ "url": url }));
    }

    pub fn evaluate(&mut self, expression: &str) -> Value {
        self.call("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// What a person sees in an element, or has typed into it.
    pub fn text(&mut self, selector: &str) -> String {
        let text = self.evaluate(&format!("(e => e?.checkVisibility() ? e.value ?? e.innerText : '')(document.querySelector({selector:?}))"));
        text.as_str().unwrap_or_default().into()
    }

    #[track_caller]
    pub fn wait_for(&mut self, selector: &str, phrase: &str) {
        let deadline = std::time::Instant::now() + super::PATIENCE;
        while !self.text(selector).contains(phrase) {
            assert!(
                std::time::Instant::now() < deadline,
                "{selector} lacks {phrase:?}: {} {:?}",
                self.text("body"),
                self.errors()
            );
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
    }

    #[track_caller]
    fn act(&mut self, selector: &str, action: &str, body: Value) {
        let found = self.call("/element", json!({ "using": "css selector", "value": selector }));
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap().to_owned();
        self.call(&format!("/element/{id}/{action}"), body);
    }

    #[track_caller]
    pub fn click(&mut self, selector: &str) {
        self.act(selector, "click", json!({}));
    }

    /// The keys start at this element, and follow the focus.
    #[track_caller]
    pub fn press(&mut self, selector: &str, keys: &[&str]) {
        self.act(selector, "value", json!({ "text": keys.concat() }));
    }

    /// Uncaught exceptions, and breaches of the content security policy.
    pub fn errors(&mut self) -> Vec<Value> {
        let log = self.call("/se/log", json!({ "type": "browser" }));
        log.as_array()
            .unwrap()
            .iter()
            .filter(|entry| entry["source"] != "network")
            .cloned()
            .collect()
    }

    /// Saves a picture in cargo's folder for tests' files.
    pub fn screenshot(&mut self, name: &str) {
        let picture = self.devtools("Page.captureScreenshot", json!({}));
        let png =
            base64::engine::general_purpose::STANDARD.decode(picture["data"].as_str().unwrap());
        std::fs::write(format!("{}/{name}.png", env!("CARGO_TARGET_TMPDIR")), png.unwrap())
            .unwrap();
    }
}
