//! The smaller real page loads, in Chromium.

use super::{data, figure, json};

#[test]
fn real_pages_load_intact_and_handoffs_save_backbone_bytes() {
    let files = ["wikipedia-2018", "bing-2024"].map(|name| data(&format!("pages/{name}.tsv")));
    let shown = json(&["lab", "pages", &files[0], &files[1], "--threshold", "2"], "");
    for (index, lines, hosts) in [(0, 111.0, 3.0), (1, 160.0, 13.0)] {
        let page = &shown["pages"][index];
        assert_eq!(figure(page, "requests") + figure(page, "skipped"), lines, "{page}");
        assert_eq!(figure(page, "hosts"), hosts, "{page}");
        let cold_objects = figure(page, "objects") - figure(page, "hot_objects");
        let baseline = &page["runs"][0];
        let http1 = &page["runs"][2];
        for run in [baseline, http1] {
            assert_eq!(figure(run, "entry_share_of_hot"), 1.0, "{run}");
            assert_eq!(figure(run, "origin_requests"), cold_objects, "{run}");
        }
        assert!(figure(baseline, "busiest_link_share_of_cold") > 1.0, "{baseline}");
        assert!(figure(http1, "saving") > 0.6, "{http1}");
        let http2 = &page["runs"][1];
        let [by_http2, by_http1] =
            [http2, http1].map(|run| figure(run, "busiest_link_share_of_cold"));
        // The aim is 5% of the cold bytes, and one load on a busy machine varies by as much again.
        assert!(by_http2 <= by_http1 + 0.1, "{http2} {http1}");
        assert_eq!(figure(http2, "origin_requests"), cold_objects, "{http2}");
    }
}
