//! Films through four borders: real players with a real file from nginx, and many viewers.

use std::process::Command;

use offramp_netns::origin::Origin;
use offramp_netns::{Lab, Options};
use offramp_sim::workload::Viewers;

use crate::support::browser::Browser;
use crate::support::lab::{TestLab, options};
use crate::support::viewers::{Borders, simulated_saving, watch, watch_in_crowds};
use crate::support::{succeeded, wait_until};

const BORDERS: [&str; 4] = ["east", "west", "north", "south"];

/// It plays from the start, seeks, and plays to the end.
const PAGE: &str = "<link rel=icon href=data:,><video src=film.mp4 muted autoplay></video><p id=state></p><script>
const video = document.querySelector('video'), state = document.querySelector('#state');
video.onerror = () => state.innerText = `failed: ${video.error.message}`;
video.ontimeupdate = () => { if (video.currentTime > 0.3 && video.currentTime < 10) video.currentTime = 19; };
video.onended = () => state.innerText = `ended at ${Math.round(video.currentTime)}, ${video.videoWidth} wide`;
</script>";

/// Noise, so that 20 s take about 25 MB. Its index is at its end, as cameras write it.
fn cinema() -> (TestLab, tempfile::TempDir) {
    let root = tempfile::tempdir().unwrap();
    let script = "ffmpeg -v error -f lavfi -i testsrc2=size=320x240:rate=25:duration=20,noise=alls=60:allf=t \
        -c:v libx264 -preset ultrafast -g 25 -b:v 10M -pix_fmt yuv420p film.mp4 && \
        ffmpeg -v error -i film.mp4 -c copy -hls_time 2 -hls_playlist_type vod film.m3u8";
    succeeded(Command::new("sh").args(["-c", script]).current_dir(root.path()).output().unwrap());
    std::fs::write(root.path().join("player.html"), PAGE).unwrap();
    let options = Options {
        origin: Origin::Nginx,
        root: Some(root.path().into()),
        ..options(&["forwarding.threshold=1"])
    };
    (TestLab(Lab::up(&options).unwrap()), root)
}

fn assert_sliced_and_handed_off(lab: &TestLab) {
    for border in BORDERS {
        wait_until("it has done both", || {
            let status = lab.status(border);
            status["moves"].as_u64() > Some(0) && status["cache"]["slices"].as_u64() > Some(0)
        });
    }
}

#[test]
fn ffmpeg_reads_the_same_frames_as_from_the_files() {
    let (lab, root) = cinema();
    let frames = |host: &str, options: &str, input: &str| {
        // Frames that are equal before decoding are equal after it.
        let line = format!("ffmpeg -v error -xerror {options} -i {input} -c copy -f framecrc -");
        let sums = lab.shell(host, &line);
        Vec::from_iter(sums.lines().filter(|line| !line.starts_with('#')).map(String::from))
    };
    for (name, seek) in [
        ("film.mp4", "-ss 12 -t 2"),
        ("film.mp4", "-ss 0"),
        ("film.m3u8", "-ss 12 -t 2"),
        ("film.m3u8", "-ss 0"),
    ] {
        let expected = frames("dc", seek, root.path().join(name).to_str().unwrap());
        assert!(expected.len() >= 25);
        for border in BORDERS {
            let url = format!("http://{}/{name}", lab.service(border, false));
            let options = format!("-headers 'Host: lab.example\r\n' {seek}");
            assert!(
                frames(&format!("client-{border}"), &options, &url) == expected,
                "{url} {seek}"
            );
        }
    }
    assert_sliced_and_handed_off(&lab);
}

#[test]
fn chromium_plays_and_seeks_over_http2() {
    let (mut lab, _root) = cinema();
    for (port, border) in (9515..).zip(BORDERS) {
        let rule = format!(
            "--host-resolver-rules=MAP lab.example {}, MAP * ~NOTFOUND",
            lab.service(border, false)
        );
        let mut browser = Browser::start_with(
            &mut lab,
            &format!("client-{border}"),
            port,
            &[&rule, "--ignore-certificate-errors"],
        );
        // The second time, some slices are hot.
        for _ in 0..2 {
            browser.forget();
            browser.open("https://lab.example/player.html");
            browser.wait_for("#state", "ended at 20, 320 wide");
        }
        assert_eq!(browser.evaluate("performance.getEntries()[0].nextHopProtocol"), "h2");
        browser.open("about:blank");
    }
    assert_sliced_and_handed_off(&lab);
}

#[test]
fn viewers_cost_a_quarter_of_what_nginxs_slices_do_and_the_simulator_foretells_it() {
    let mut viewers = Viewers::default();
    (viewers.requests, viewers.films, viewers.lengths) = (120, 8, (16 << 20, 32 << 20));
    let [ours, baseline, nginx] = [Borders::Default, Borders::NoHandoffs, Borders::Nginx]
        .map(|borders| watch(&borders.start(), viewers).backbone_byte_hops as f64);
    assert!(ours <= nginx / 4.0, "{ours} {nginx}");
    let (measured, simulated) = (1.0 - ours / baseline, simulated_saving(viewers));
    assert!((measured - simulated).abs() <= 0.05, "{measured} {simulated}");
}

#[test]
fn crowd_that_shares_fetches_and_abandons_them_gets_no_wrong_byte() {
    let mut viewers = Viewers::default();
    (viewers.requests, viewers.films, viewers.lengths) = (150, 3, (16 << 20, 32 << 20));
    // With so little room, the same slices are fetched again and again.
    let lab = TestLab::up(&["forwarding.threshold=1", "cache.disk=8MiB"]);
    let figures = watch_in_crowds(&lab, viewers, 16);
    assert!(figures.origin_requests > 30, "{figures:?}");
}
