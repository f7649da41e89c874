use super::*;

const CSV: &str = "time,a,b\n1,1.234,1200\n2,,5\n12,-3,0.5\n";

#[test]
fn encodings_and_line_ends() {
    let text = "Température — étang\ntime\ta\tb\n1\t1.234\t1\u{a0}200\n2\t–\t5\n12\t-3\t0.5";
    for end in ["\n", "\r\n", "\r"] {
        let text = text.replace('\n', end);
        for mark in ["", "\u{feff}"] {
            let marked = format!("{mark}{text}");
            assert_eq!(batches(SCALARS, "", &marked), CLEAN);
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                assert_eq!(batches(SCALARS, "", marked.encode_utf16().flat_map(order).collect::<Vec<_>>()), CLEAN);
            }
        }
        assert_eq!(batches(SCALARS, "", encoding_rs::WINDOWS_1252.encode(&text).0), CLEAN);
    }
    let russian = encoding_rs::WINDOWS_1251.encode(&CSV.replace("time", "время")).0.into_owned();
    refused(SCALARS, "time = 'время'", &russian, &["observations.encoding"]);
    assert_eq!(batches(SCALARS, "time = 'время'\nencoding = 'cp1251'", &russian), CLEAN);
}

#[test]
fn a_long_file_is_whole_across_its_chunks() {
    let text: String = (1..=9000).map(|t| format!("{t},{t}.5,−1,🐟\r\n")).collect();
    let bytes: Vec<u8> = format!("\u{feff}time,a,b,note\r\n{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let table = attempt(SCALARS, "", bytes).unwrap();
    assert_eq!(table.len(), 9000);
    assert!((0..9000).all(|n| table.batch(n).readings.iter().map(|r| r.value).eq([n as f64 + 1.5, -1.0])));
}

#[test]
fn layouts_give_the_clean_result() {
    for text in [
        CSV,
        "time;a;b\n1;1,234;1.200\n2;;5\n12;-3;0,5\n",
        "sep=;\ntime;a;b\n1;1,234;1 200,0\n2;NA;5\n12;-3;5E-01\n",
        "time,a,b\n1,1.234,\"1,200\"\n2,NaN,5\n12,'-3,.5\n",
        "time,a,b\n1,\"1,234\",1200\n2,n/a,5\n12,-3,\"0,5\"\n",
        "time | a | b\n1 | 1.234 | 1200\n2 | - | 5\n12 | -3 | 0.5\n",
        "# time a b\n  1.0e+00  1.234\t1200\n 2 nan 5 \n12 -3 0.5\n",
        " TIME , \"A\" , B (mg/l) ,\n 1 , \"1.234\" , 1200 ,\n2,,5,\n12,-3,0.5,\n,,,\n,,,\n",
        "The time series of a and b\n\"Pond\" survey,,\n# time, a, b\n\ntime,a,b\ndays,-,mg\n1,1.234,1200\n   \n\
         # a \"gap,\" here\n2,,5\ntime,a,b\n12,-3,0.5\nTotal,-1.766,1205.5\nSource: the warden\n",
        "```csv\nb,a,time\n0.5,-3,12\n1200,1.234,1\n5,#N/A,2\n```\n",
        "a,b,time\n1.234,1200,1\n#N/A,5,2\n-3,0.5,12\n",
        ",time,note,a,b\n0,1,\"wet, \"\"very\"\"\n2,3\",1.234,1200\n1,2,5\" of rain,,5\n2,12,,-3,0.5\n",
        "time,a,b\n12,,0.5\n1,1.234\n2,,5\n1.0,,1200\n12,-3,\n",
        "Time,Channel,Index,Value\n12,b,,0.5\n1,A,,1.234\n1, b ,0,1200\n2,a,,\n2,'b,,5\n12,a,,-3\n",
        "value;channel;time\n1,234;a;1\n1200;b;1\n5;b;2\n-3;a;12\n0,5;b;12\n",
    ] {
        assert_eq!(batches(SCALARS, "", text), CLEAN, "{text}");
    }
}

#[test]
fn spellings_of_dates_give_the_clean_result() {
    let table = |times: [&str; 3]| format!("time;a;b\n{};1.234;1200\n{};;5\n{};-3;0.5\n", times[0], times[1], times[2]);
    for times in [
        ["2024-03-02", "2024-03-03", "2024-03-13"],
        ["02/03/2024", "03/03/2024", "13/03/2024"],
        ["3/2/24", "3/3/24", "3/13/24"],
        ["2.3.2024 0:00", "3.3.2024 0:00", "13.3.2024 0:00"],
        ["2024030200", "2024-063", "2024-073T00:00"],
        ["20240302", "3-Mar-24", "Wednesday, March 13, 2024"],
        ["2024-03-02T05:30+05:30", "2024-03-02 19:00:00-05:00", "2024-03-12 20:00 EDT"],
    ] {
        assert_eq!(batches(&dated(), "", table(times)), CLEAN);
    }
    assert_eq!(batches(&dated(), "date_order = 'ymd'", table(["24/03/02", "24/03/03", "24/03/13"])), CLEAN);
    let apart = "day,hour,a,b\n2024-03-02,06:00,1,\n2024-03-02,6:00 PM,2,\n";
    assert_eq!(batches(&dated(), "time = 'day'\nclock = 'hour'", apart), "1.25: 0[0]=1 | 1.75: 0[0]=2");
}

#[test]
fn keys_settle_what_the_file_cannot() {
    let numbers = "time;a;b\n1;1,234;-999\n2;absent;7\n";
    refused(SCALARS, "", numbers, &["line 2", "`a`", "`1,234`", "observations.decimal"]);
    assert_eq!(batches(SCALARS, "decimal = ','\nmissing = [-999.0, 'Absent']", numbers), "1: 0[0]=1.234 | 2: 1[0]=7");
    assert_eq!(batches(SCALARS, "decimal = '.'\nmissing = ['-999', 'absent']", numbers), "1: 0[0]=1234 | 2: 1[0]=7");
    let dates = "time,a,b\n03/04/2024,1,\n";
    refused(&dated(), "", dates, &["line 2", "`03/04/2024`", "observations.date_order", "2024-04-03", "2024-03-04"]);
    assert_eq!(batches(&dated(), "date_order = 'dmy'", dates), "33: 0[0]=1");
    assert_eq!(batches(&dated(), "date_order = 'mdy'", dates), "3: 0[0]=1");
    let long = "time,channel,value\n1,c,high\n2,a,1\n";
    assert_eq!(batches(SCALARS, "ignore = 'c'", long), "1: | 2: 0[0]=1");
}

#[test]
fn a_time_with_only_missing_readings_makes_a_batch() {
    assert_eq!(batches(SCALARS, "", "time,a,b\n0,,\n2.5,NA,NaN\n"), "0: | 2.5:");
    assert_eq!(batches(FIELD, "", "time,channel,index,value\n1,,,\n2,u,,\n3,u,1,\n"), "1: | 2: | 3:");
}

#[test]
fn times_that_differ_by_rounding_are_one() {
    assert_eq!(batches(SCALARS, "", "time,a,b\n0.30000000000000004,1,\n0.3,,2\n"), "0.3: 0[0]=1 1[0]=2");
}

#[test]
fn fields_are_long_or_have_a_column_for_each_cell() {
    let long = "time,channel,index,value,sd\n1,u,3.0,7,0.5\n1,u,0,8,\n";
    assert_eq!(batches(FIELD, "", long), "1: 0[0]=8 0[3]=7±0.5");
    assert_eq!(batches(FIELD, "", "time,u[3],U[0]\n1,7,8\n"), "1: 0[0]=8 0[3]=7");
    let fixed = FIELD.replace("of = \"x[i]\", sd = 1", "of = \"x[2]\"");
    assert_eq!(batches(&fixed, "", "time,u,u_sd\n1,7,2\n2,,\n"), "1: 0[2]=7±2 | 2:");
}

#[test]
fn names_that_differ_only_in_case_stay_apart() {
    let experiment = SCALARS.replace("b = {", "A = {");
    assert_eq!(batches(&experiment, "", "time,A,a\n1,2,3\n"), "1: 0[0]=3 1[0]=2");
    let accented = SCALARS.replace("b = {", "\"débit moyen\" = {");
    assert_eq!(batches(&accented, "", "time,a,DE\u{301}BIT_MOYEN\n1,2,3\n"), "1: 0[0]=2 1[0]=3");
}

#[test]
fn known_inputs_come_from_a_column_or_a_channel() {
    let experiment = SCALARS.replace("-x\"", "rain - x\", inputs = [\"rain\"]");
    for text in [
        "time,a,b,rain\n0,,,4\n1,2,,\n",
        "time,channel,value\n1,a,2\n0,rain,4\n",
        "time,channel,value,rain\n0,a,,4\n0,b,,4\n1,a,2,\n",
    ] {
        assert_eq!(batches(&experiment, "", text), "0: in=4 | 1: 0[0]=2 in=NaN");
    }
    refused(&experiment, "", "time,a,b,rian\n1,2,3,4\n", &["input", "`rain`", "Did you mean `rian`"]);
    assert_eq!(batches(&experiment, "", "time,a,b,rain\n2,,,4\n3,,,5\n1,,,\n"), "1: in=4 | 2: in=4 | 3: in=5");
    refused(&experiment, "", "time,a,b,rain\n1,2,3,\n", &["`rain` has no value"]);
    refused(&experiment, "", "time,a,b,rain\n1,2,,4\n1,,3,5\n", &["`rain`", "both 4 and 5"]);
}

#[test]
fn each_doubt_gets_one_notice() {
    assert!(attempt(SCALARS, "", CSV).unwrap().notices().is_empty());
    assert!(attempt(SCALARS, "ignore = ['wind']", "time,a,b,Wind\n1,2,3,4\n").unwrap().notices().is_empty());
    for (text, words) in [
        ("time,a,wind,b,note\n1,2,3,4,x\n2,2,3,4,y\n", "ignored the columns `wind`, `note`"),
        ("time,a,b\n1,\"1,234\",3\n", "`1,234` on line 2 is read as 1234"),
        ("time\ta\tb\n1\t1.234\t3\n", "`1.234` on line 2 is read as 1.234"),
        ("time;a;b\n1;1.234;3.000\n2;0,5;3\n", "`1.234` on line 2 is read as 1234, since `0,5` on line 3"),
        ("time,a,b\n1,2,3\n2,3\n3,4\n", "line 3 (and 1 more) has fewer cells"),
        ("time,a,b\n1,2,3\n#2,3,4\n", "line 3 was skipped as a comment"),
        ("time,a,b\n1,2,3\nMean,2,3\n", "line 3 was skipped"),
        ("time,a,b\n1,2,3\n,Total catch,3\n", "line 3 was skipped"),
        ("time,a,b\n-,mg,mg\n1,2,3\n", "line 2 was skipped"),
        ("time,a,b\n1,2,3\n2,nd,3\n", "line 3 has `ND`"),
        ("time,a,b,\n1,2,3,4\n", "line 2 has a value in a column with no name"),
        ("time,a,b\n1,2,3\n2,2,3\n1,2,3\n", "`a` is read more than once at time 1"),
        ("time,a,b\n1,-999,3\n", "observations.missing = [-999]"),
        ("time,a,b\n1,2,\n", "`b` has no readings"),
        ("time,a,b (kg)\n1,2,3\n", "no unit is converted"),
        ("time,a,b\n1900,1,1\n1901,1,1\n1902,1,1\n1903,1,1\n", "long after `time.start`"),
    ] {
        let table = attempt(SCALARS, "", text).unwrap();
        assert!(matches!(table.notices(), [only] if only.contains(words)), "{words}: {:?}", table.notices());
    }
}

#[test]
fn a_narrow_table_takes_under_twice_its_text() {
    let text: String = (1_000_000..1_010_000).map(|t| format!("{t},{}\n", t % 10)).collect();
    let table = attempt(
        &SCALARS.replace(r#", b = { of = "2 * x", sd = 1 }"#, "").replace("0.1", "1"),
        "",
        format!("time,a\n{text}"),
    );
    assert!(table.unwrap().bytes() < 2 * text.len() as u64);
}

#[test]
fn the_manuals_examples_are_read() {
    let page = include_str!("../../../docs/tables.md");
    let tables: Vec<&str> = page.split("```").filter_map(|block| block.strip_prefix("csv")).collect();
    let wide = SCALARS.replace("a = {", "hare = {").replace("b = {", "lynx = {");
    assert_eq!(batches(&wide, "", tables[0]), "1: 0[0]=30 1[0]=4 | 2.5: 1[0]=6.1");
    let long = FIELD.replace("size = 4", "size = 20") + "observations.channels.total.of = 'x[0] + x[1]'";
    assert_eq!(batches(&long, "", tables[1]), "1: 0[17]=0.52 1[0]=40.1±2");
    let days = page.lines().find(|line| line.starts_with("| Days")).unwrap();
    for day in days.split('`').skip(1).step_by(2) {
        assert_eq!(batches(&dated().replace("03-01", "01-01"), "", format!("time;a;b\n{day};1;")), "30: 0[0]=1");
    }
}
