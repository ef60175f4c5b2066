//! Where in its object each request reads.

use super::*;

/// The offset, end and length for each row of `time,client,status,bytes,range`.
fn places(rows: &str) -> (Vec<(u64, Option<u64>, u64)>, String) {
    let rows: String = rows.lines().map(|row| format!("/film,GET,{row}\n")).collect();
    let read = with_ranges(&format!("url,method,time,client,status,bytes,range\n{rows}"));
    (
        read.accesses.iter().map(|access| (access.offset, access.end, access.len)).collect(),
        read.notices,
    )
}

#[test]
fn logged_range_gives_the_offset_and_the_length() {
    let rows = "1,a,206,4,bytes 10-19/100\n2,a,206,30,bytes=50-\n3,a,206,5,bytes=-5\n4,a,200,7,-\n5,a,200,900000,-";
    let expected = vec![
        (10, Some(20), 100),
        (50, None, 100),
        (95, None, 100),
        (0, None, 100),
        (0, None, 900_000),
    ];
    assert_eq!(places(rows), (expected, String::new()));
}

#[test]
fn with_no_offsets_each_client_reads_on_and_a_note_says_so() {
    let (places, notices) =
        places("1,a,206,10,\n2,b,206,5,\n3,a,206,10,\n4,b,206,5,\n9000,a,206,3,\n9001,a,200,8,");
    assert_eq!(
        places,
        [
            (0, Some(10), 10),
            (0, Some(5), 10),
            (10, Some(20), 20),
            (5, Some(10), 20),
            (0, Some(3), 20),
            (0, None, 8)
        ]
    );
    assert!(
        notices.contains("no offset for 5 of its 206 responses (33 B)")
            && notices.contains("no length"),
        "{notices}"
    );
}

#[test]
fn offsets_may_be_written_as_a_spreadsheet_does() {
    let log =
        "time;client;url;status;bytes;range_start;range_end\n1;a;/;2.06E+02;1.500;2.000;3.499,00\n";
    let access = with_ranges(log).accesses[0];
    assert_eq!((access.offset, access.end, access.len), (2000, Some(3500), 3500));
}
