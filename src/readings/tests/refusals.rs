use super::super::read_text;
use super::*;
use crate::files::limits;

#[test]
fn a_bad_cell_is_named_with_its_line_and_column() {
    for (rows, words) in [
        ("1,2,3\n\n# note\n2,about 4,3", &["line 5", "column `a`", "`about 4`"][..]),
        ("1,2,#DIV/0!", &["line 2", "column `b`", "`#DIV/0!`"]),
        ("1,2,BLQ", &["line 2", "column `b`", "`<0.5`"]),
        ("1,2,inf", &["line 2", "column `b`", "`inf`"]),
        ("1,2,1e999", &["line 2", "column `b`", "not finite"]),
        ("1,\"1\"2,3", &["line 2", "column `a`"]),
        ("1,2,3\nsoon,2,3", &["line 3", "column `time`", "`soon`"]),
        ("1,2,3\n,2,3", &["line 3", "no time"]),
        ("-1,2,3", &["line 2", "-1", "before `time.start`"]),
        ("1e12,2,3", &["limit", "steps"]),
        ("2024-03-02,2,3", &["line 2", "dates", "start = \"2024-03-02\""]),
        ("1,1,200,3", &["line 2", "4 cells", "quotes"]),
        ("1,0.5,3\n2,\"0,5\",3", &["line 3", "`0,5`", "`0.5` on line 2"]),
        ("1,2,3\n2,\"3,4\n3,4,5", &["line 3", "not closed"]),
        ("", &["no rows"]),
    ] {
        refused(SCALARS, "", format!("time,a,b\n{rows}\n"), words);
    }
    refused(SCALARS, "", "a,time,b\n#REF!,1,2\n", &["line 2", "`#REF!`"]);
    refused(SCALARS, "", "time a b\n1 2\n", &["line 2", "write NA"]);
    refused(SCALARS, "", "time,a,b,note\n1,2,3,\"x\n2,3,4,\"y\n", &["line 2", "not closed"]);
}

#[test]
fn a_bad_date_is_named() {
    for (times, words) in [
        (["2024-03-02", "2024-02-30"], &["line 3", "`2024-02-30`", "not a date"][..]),
        (["2024-03-02", "2024-02-29"], &["line 3", "2024-02-29 is before `time.start`, 2024-03-01"]),
        (["13/03/2024", "03/14/2024"], &["line 3", "`03/14/2024`", "line 2"]),
        (["45353", "45354"], &["line 2", "`45353`", "serial number"]),
        (["2024-03-02T10:00Z", "2024-03-02T11:00"], &["line 3", "no offset"]),
    ] {
        refused(&dated(), "", format!("time,a,b\n{},1,2\n{},1,2\n", times[0], times[1]), words);
    }
}

#[test]
fn a_header_that_does_not_fit_is_explained() {
    let hares = SCALARS.replace("b = {", "hares = {");
    refused(&hares, "", "Title\ntime;a;hare\n1;2;3\n", &["line 2", "`hares`", "Did you mean `hare`"]);
    refused(SCALARS, "", "Date,a,b\n1,2,3\n", &["line 1", "no column `time`", "time = \"Date\""]);
    refused(SCALARS, "", "1,2,3\n4,5,6\n", &["line 1", "no column `time`"]);
    refused(SCALARS, "", "time,a,b,a\n1,2,3,4\n", &["columns 2 and 4"]);
    refused(SCALARS, "", b"\x7fELF\x02\0\0\0\x03", &["not text"]);
    refused(SCALARS, "", "\n \n", &["empty"]);
    refused(FIELD, "", "time,u\n1,2\n", &["`u`", "long table"]);
    refused(FIELD, "", "time,u[4]\n1,2\n", &["line 1", "no index 4"]);
}

#[test]
fn a_long_table_is_checked_against_its_channels() {
    for (row, words) in [
        ("1,v,0,2,", &["column `channel`", "Did you mean `u`", "observations.ignore"][..]),
        ("1,,0,2,", &["no channel"]),
        ("1,u,4,2,", &["column `index`", "no index 4", "0 to 3"]),
        ("1,u,-1,2,", &["no index -1"]),
        ("1,u,0.5,2,", &["no index 0.5"]),
        ("1,u,,2,", &["needs an index"]),
        ("1,u,0,2,0", &["sd", "above 0"]),
        ("1,u,0,2,wide", &["column `sd`", "`wide`"]),
    ] {
        refused(FIELD, "", format!("time,channel,index,value,sd\n{row}\n"), &[words, &["line 2"]].concat());
    }
    refused(SCALARS, "", "time,channel,index,value\n1,a,2,5\n", &["line 2", "leave the index blank"]);
}

#[test]
fn a_channel_has_its_say_on_each_reading() {
    let text = "time,a,b\n1,2,3\n2,0,3\n";
    refused(
        &SCALARS.replace("\"x\", sd = 1", "\"x\", sd = 1, transform = \"log\""),
        "",
        text,
        &["line 3", "logarithm"],
    );
    refused(&SCALARS.replace("\"x\", sd = 1", "\"x\", sd = \"value\""), "", text, &["line 3", "`a`", "above 0"]);
    refused(&SCALARS.replace("\"x\", sd = 1", "\"x\""), "", text, &["line 2", "has no sd"]);
}

#[test]
fn limits_are_refused() {
    refused(SCALARS, "delimiter = ','", vec![b'x'; limits::ROW_BYTES + 1], &["line 1", "32 MiB"]);
    refused(SCALARS, "delimiter = ','", vec![b','; limits::COLUMNS], &["line 1", "more columns"]);
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(limits::TEXT_BYTES + 1).unwrap();
    assert!(read_text(file.path()).unwrap_err().to_string().contains("limit of 32 MiB"));
}

#[test]
fn text_in_another_code_page_is_not_guessed() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = |encoding: &'static encoding_rs::Encoding, text| {
        std::fs::write(&file, encoding.encode(text).0).unwrap();
        read_text(file.path()).map_err(|error| error.to_string())
    };
    assert_eq!(text(encoding_rs::WINDOWS_1252, "title = 'Größe'\r"), Ok("title = 'Größe'\n".into()));
    assert!(text(encoding_rs::WINDOWS_1251, "\ntitle = 'Грипп'").unwrap_err().contains("line 2"));
}
