//! DART's observation sequences in text: `obs_seq.out` and `obs_seq.final`.
//!
//! A header names the types, the copies of each reading and its quality flags. Each record then has: `OBS n`; the
//! copies and flags; its neighbours in time; `obdef`; a place; `kind` and the type's number; any lines of the type's
//! own; the time; and the error's variance.

use std::collections::HashMap;

use super::quantities::is_of_sea;
use super::{Points, Predicted, require_room};
use crate::files::source::Source;
use crate::names::{listed, quoted};
use crate::readings::encoding::Lines;

const MARK: &str = "obs_sequence";
const MISSING: f64 = -888_888.0;
/// DART counts days from 1601-01-01.
const DAYS_TO_1970: f64 = 134_774.0;
/// The default of DART's `input_qc_threshold`.
const WORST_INCOMING: f64 = 3.0;
/// The most types, copies, flags or members. It bounds what a damaged header can ask for.
const MOST: usize = 100_000;
/// The name given to readings of an element of DART's state vector, whose type is minus its index.
const IDENTITY: &str = "IDENTITY";

/// `None` if the text is no observation sequence.
pub fn read(source: &Source) -> Result<Option<Points>, String> {
    // A binary record begins with its length, in 4 or 8 bytes.
    let head = source.head(20)?;
    if [4, 8]
        .iter()
        .any(|&at| head.get(at..).is_some_and(|rest| rest.starts_with(MARK.as_bytes())) && head.contains(&0))
    {
        return Err("this obs_seq is binary; convert it to text with DART's `obs_sequence_tool`, with \
                    `write_binary_obs_sequence = .false.` in `&obs_sequence_nml`"
            .into());
    }
    let mut text = Text { lines: Lines::open(source, None)?, raw: String::new(), ended: false };
    if text.advance().is_err() || text.line() != MARK {
        return Ok(None);
    }
    let header = Header::read(&mut text)?;
    let mut reader = Reader::new(&header);
    while !text.ended {
        if reader.points.value.len() == header.count {
            return Err(text.at(&format!("the header has `num_obs: {}`, and more follow; correct it", header.count)));
        }
        reader.record(&mut text)?;
    }
    reader.finish().map(Some)
}

/// The lines that are not blank, with one in view.
struct Text {
    lines: Lines,
    raw: String,
    ended: bool,
}

impl Text {
    fn advance(&mut self) -> Result<(), String> {
        loop {
            self.ended = !self.lines.next(&mut self.raw)?;
            if self.ended || !self.line().is_empty() {
                return Ok(());
            }
        }
    }

    fn line(&self) -> &str {
        self.raw.trim_ascii()
    }

    fn at(&self, why: &str) -> String {
        format!("line {}: {why}", self.lines.number)
    }

    fn expected(&self, what: &str) -> String {
        if self.ended {
            return self.at(&format!("the file ends where {what} should be; it was cut short"));
        }
        self.at(&format!(
            "{} stands where {what} should be; mend the line, or write the file again",
            quoted(self.line())
        ))
    }

    /// Passes a line that `is` what is expected.
    fn pass(&mut self, what: &str, is: impl Fn(&str) -> bool) -> Result<(), String> {
        if is(self.line()) { self.advance() } else { Err(self.expected(what)) }
    }

    /// The two integers of a line such as `first: 1 last: 9`.
    fn pair(&mut self, first: &str, second: &str) -> Result<[i64; 2], String> {
        let parts = self.line().strip_prefix(first).and_then(|rest| rest.split_once(second));
        let pair = parts.and_then(|(a, b)| Some([a.trim().parse().ok()?, b.trim().parse().ok()?]));
        let pair = pair.ok_or_else(|| self.expected(&format!("`{first} N {second} N`")))?;
        self.advance().map(|()| pair)
    }

    /// Replaces `numbers` with the next `count`, which may take any number of whole lines.
    fn numbers(&mut self, count: usize, what: &str, numbers: &mut Vec<f64>) -> Result<(), String> {
        numbers.clear();
        while numbers.len() < count {
            if self.ended || parse_line(self.line(), count, numbers).is_none() {
                return Err(self.expected(what));
            }
            self.advance()?;
        }
        Ok(())
    }
}

/// Adds a line of Fortran's list output to `numbers`, unless that makes more than `most`. `3*0.5` is 0.5 three times.
fn parse_line(line: &str, most: usize, numbers: &mut Vec<f64>) -> Option<()> {
    for word in line.split([' ', '\t', ',']).filter(|word| !word.is_empty()) {
        let (times, x) = match word.parse() {
            Ok(x) => (1, x),
            Err(_) => {
                let (times, word) = word.split_once('*').unwrap_or(("1", word));
                (times.parse().ok()?, fortran(word)?)
            }
        };
        (times <= most - numbers.len()).then_some(())?;
        numbers.extend(std::iter::repeat_n(if x == MISSING || !f64::is_finite(x) { f64::NAN } else { x }, times));
    }
    Some(())
}

/// An exponent may follow a `D`, and one of three digits may follow no letter, as in `0.1-100`.
fn fortran(word: &str) -> Option<f64> {
    word.replace(['D', 'd'], "e").parse().ok().or_else(|| {
        let (digits, exponent) = word.split_at(word.rfind(['+', '-'])?);
        (exponent.len() == 4 && digits.contains('.')).then(|| format!("{digits}e{exponent}").parse().ok())?
    })
}

struct Header {
    types: HashMap<i64, String>,
    /// The copies and flags of a reading, and which of them are what.
    width: usize,
    value: usize,
    members: Vec<usize>,
    incoming: Option<usize>,
    outcome: Option<usize>,
    count: usize,
    /// The earliest and the latest reading, from 1.
    ends: [i64; 2],
}

impl Header {
    fn read(text: &mut Text) -> Result<Self, String> {
        text.advance()?;
        text.pass("`obs_type_definitions`", |line| matches!(line, "obs_type_definitions" | "obs_kind_definitions"))?;
        let count = text.line().parse().ok().filter(|&count: &usize| count <= MOST);
        let mut types = HashMap::new();
        for _ in 0..count.ok_or_else(|| text.expected("the number of types"))? {
            text.advance()?;
            let parts = text.line().split_once([' ', '\t']).and_then(|(n, name)| Some((n.parse().ok()?, name.trim())));
            let (number, name) = parts.ok_or_else(|| text.expected("a type's number and name"))?;
            types.insert(number, name.to_owned());
        }
        text.advance()?;
        let [copies, flags] = text.pair("num_copies:", "num_qc:")?.map(|n| usize::try_from(n).unwrap_or(usize::MAX));
        if copies.max(flags) > MOST {
            return Err(format!("`num_copies` and `num_qc` must be from 0 to {MOST}; write the file again"));
        }
        let count = text.pair("num_obs:", "max_num_obs:")?[0].max(0) as usize;
        // A name may be blank, so no line is passed over here.
        let mut names = Vec::new();
        while !text.ended && !text.line().starts_with("first:") && names.len() < copies + flags {
            names.push(text.line().split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase());
            text.ended = !text.lines.next(&mut text.raw)?;
        }
        if names.len() < copies + flags {
            return Err(text.expected("the name of a copy or a flag"));
        }
        let ends = text.pair("first:", "last:")?;

        let is_reading = |name: &String| name.contains("observation") && !name.contains("truth");
        let value = names[..copies].iter().position(is_reading).ok_or_else(|| {
            let found = if copies == 0 { "none".into() } else { listed(&names[..copies]) };
            format!("no copy is named `observation` (it has {found}); give an obs_seq.out or an obs_seq.final")
        })?;
        let member =
            |(n, name): (usize, &String)| Some((name.strip_prefix("prior ensemble member")?.trim().parse().ok()?, n));
        let mut members: Vec<(usize, usize)> = names[..copies].iter().enumerate().filter_map(member).collect();
        members.sort_unstable();
        if let Some((lacking, _)) = (1..).zip(&members).find(|(n, member)| *n != member.0) {
            return Err(format!("the copy `prior ensemble member {lacking}` is lacking or repeated; give each once"));
        }
        require_room(count, members.len())?;
        let members = members.into_iter().map(|(_, copy)| copy).collect();
        let width = copies + flags;
        let outcome = (copies..width).find(|&n| names[n] == "dart quality control");
        let incoming = (copies..width).find(|&n| Some(n) != outcome);
        Ok(Self { types, width, value, members, incoming, outcome, count, ends })
    }

    /// DART's own flag is 0 or 2 for a reading that it assimilated. It has heeded the incoming one.
    fn rejects(&self, numbers: &[f64]) -> bool {
        match self.outcome.map(|n| numbers[n]).filter(|flag| !flag.is_nan()) {
            Some(flag) => flag != 0.0 && flag != 2.0,
            None => self.incoming.is_some_and(|n| numbers[n] > WORST_INCOMING),
        }
    }
}

struct Reader<'a> {
    header: &'a Header,
    points: Points,
    predicted: Predicted,
    /// For each type that was met, its index among the names and whether it is of the sea.
    met: HashMap<i64, (usize, bool)>,
    /// Each reading's next in time, from 1.
    next: Vec<f64>,
    numbers: Vec<f64>,
    /// The last two lines of a record.
    tail: [String; 2],
}

impl<'a> Reader<'a> {
    fn new(header: &'a Header) -> Self {
        Self {
            header,
            points: Points { format: "obs_seq", ..Points::default() },
            predicted: Predicted { members: header.members.len(), values: Vec::new() },
            met: HashMap::new(),
            next: Vec::new(),
            numbers: Vec::new(),
            tail: Default::default(),
        }
    }

    fn record(&mut self, text: &mut Text) -> Result<(), String> {
        let header = self.header;
        text.pass("`OBS`", begins_record)?;
        text.numbers(header.width, "a copy or a flag", &mut self.numbers)?;
        self.points.value.push(self.numbers[header.value]);
        self.points.flagged.push(header.rejects(&self.numbers));
        self.predicted.values.extend(header.members.iter().map(|&copy| self.numbers[copy]));
        text.numbers(3, "the reading's three links", &mut self.numbers)?;
        self.next.push(self.numbers[1]);
        text.pass("`obdef`", |line| line == "obdef")?;
        let count = match text.line() {
            "loc1d" => 1,
            "loc3d" => 4,
            other if other.starts_with("loc") => {
                let why = "is not read, as `loc1d` and `loc3d` are; give these readings as a table";
                return Err(text.at(&format!("the kind of place {} {why}", quoted(other))));
            }
            _ => return Err(text.expected("the kind of place")),
        };
        text.advance()?;
        text.numbers(count, "the place", &mut self.numbers)?;
        text.pass("`kind`", |line| line == "kind")?;
        let in_sea = self.kind(text)?;
        self.place(in_sea).map_err(|why| text.at(&why))?;
        self.rest(text)
    }

    /// Names the reading, and returns whether it is of the sea.
    fn kind(&mut self, text: &Text) -> Result<bool, String> {
        let number = text.line().parse::<i64>().map_err(|_| text.expected("the type's number"))?.max(-1);
        if !self.met.contains_key(&number) {
            let name = if number < 0 { Some(IDENTITY) } else { self.header.types.get(&number).map(String::as_str) };
            let name = name.ok_or_else(|| text.at(&format!("the type {number} is not in the header; add it there")))?;
            self.met.insert(number, (self.points.name_index(name), is_of_sea(name)));
        }
        let (name, in_sea) = self.met[&number];
        self.points.name.push(name);
        Ok(in_sea)
    }

    fn place(&mut self, in_sea: bool) -> Result<(), String> {
        let points = &mut self.points;
        let [longitude, latitude, z, kind] = self.numbers[..] else {
            points.place_last("x", &self.numbers);
            return Ok(());
        };
        // The slack is for a pole that was rounded to single precision.
        if latitude.to_degrees().abs() > 90.001 {
            return Err(format!("the latitude above this line is {latitude}, beyond the pole; give it in radians"));
        }
        points.place_last("latitude", &[latitude.to_degrees().clamp(-90.0, 90.0)]);
        points.place_last("longitude", &[longitude.to_degrees()]);
        match kind {
            // On the surface, whose own height z is, or at no height in particular.
            -1.0 if in_sea => points.place_last("depth", &[0.0]),
            -2.0 | -1.0 => {}
            1.0 => points.place_last("level", &[z - 1.0]),
            2.0 => points.place_last("pressure", &[z / 100.0]),
            // DART's ocean models give a depth as a height, some with each sign.
            3.0 if in_sea => points.place_last("depth", &[z.abs()]),
            3.0 => points.place_last("height", &[z]),
            4.0 => points.notice("scale heights are not read, since each model defines its own".into()),
            _ => return Err(format!("the vertical kind above this line is {kind}; give -2, -1, 1, 2, 3 or 4")),
        }
        Ok(())
    }

    /// Only a type's own code knows how many lines it adds. So the time and the variance are found from the end.
    fn rest(&mut self, text: &mut Text) -> Result<(), String> {
        let (mut lines, mut last) = (0, text.lines.number);
        text.advance()?;
        while !text.ended && !begins_record(text.line()) {
            if text.line().starts_with("external_FO") {
                self.external(text)?;
                lines = 0;
                continue;
            } else if text.line() == "obdef" {
                return Err(text.at("this reading has no line `OBS`; mend it, or write the file again"));
            }
            self.tail.swap(0, 1);
            std::mem::swap(&mut self.tail[1], &mut text.raw);
            (lines, last) = (lines + 1, text.lines.number);
            text.advance()?;
        }
        self.numbers.clear();
        let is_whole = lines >= 2
            && parse_line(&self.tail[0], 2, &mut self.numbers).is_some_and(|()| self.numbers.len() == 2)
            && parse_line(&self.tail[1], 3, &mut self.numbers).is_some();
        match self.numbers[..] {
            [seconds, days, variance] if is_whole && seconds.fract() == 0.0 && days.fract() == 0.0 => {
                if variance < 0.0 {
                    return Err(format!("line {last}: the variance is {variance}; give the square of the error's sd"));
                }
                self.points.place_last("time", &[(days - DAYS_TO_1970) * 86_400.0 + seconds]);
                self.points.sd.push(variance.sqrt());
                Ok(())
            }
            _ => Err(format!(
                "line {last}: a reading must end with its seconds and days, and then its variance; mend it, or copy \
                 the file again if it was cut short"
            )),
        }
    }

    /// The members' predictions that another program made. The copies of a filter's own come first.
    fn external(&mut self, text: &mut Text) -> Result<(), String> {
        // Its two integers are 8 wide, so a large key runs into the count.
        let fields = &text.line()["external_FO".len()..];
        let fixed = fields.get(..8).filter(|_| fields.len() == 16).and_then(|field| field.trim().parse().ok());
        let count = fixed.or_else(|| fields.split_whitespace().next()?.parse().ok());
        let count =
            count.filter(|count| (1..=MOST).contains(count)).ok_or_else(|| text.expected("`external_FO N KEY`"))?;
        let is_used = self.header.members.is_empty();
        if is_used && ![0, count].contains(&self.predicted.members) {
            let earlier = self.predicted.members;
            return Err(
                text.at(&format!("this has {count} members, and earlier readings {earlier}; give them as many"))
            );
        }
        text.advance()?;
        text.numbers(count, "a member's prediction", &mut self.numbers)?;
        if is_used {
            require_room(self.header.count, count)?;
            self.predicted.members = count;
            self.predicted.values.resize((self.points.value.len() - 1) * count, f64::NAN);
            self.predicted.values.extend(&self.numbers);
        }
        Ok(())
    }

    /// Which readings the linked list leaves out, as DART does those that were deleted. `None` if it is broken.
    fn unlinked(&self) -> Option<Vec<bool>> {
        let mut unlinked = vec![true; self.next.len()];
        let [mut key, last] = self.header.ends;
        loop {
            let n = usize::try_from(key).ok()?.checked_sub(1)?;
            std::mem::take(unlinked.get_mut(n)?).then_some(())?;
            if self.next[n] == -1.0 {
                return (key == last).then_some(unlinked);
            }
            key = self.next[n] as i64;
        }
    }

    fn finish(self) -> Result<Points, String> {
        let unlinked = self.unlinked();
        let Self { header, mut points, mut predicted, .. } = self;
        let count = points.value.len();
        if count < header.count {
            return Err(format!(
                "the file was cut short: it has {count} readings, and its header says {}",
                header.count
            ));
        }
        match unlinked {
            Some(unlinked) if unlinked.contains(&true) => {
                let left = unlinked.iter().filter(|&&is| is).count();
                points.notice(format!("readings that its linked list leaves out are flagged: {left} of {count}"));
                points.flagged.iter_mut().zip(unlinked).for_each(|(flagged, unlinked)| *flagged |= unlinked);
            }
            None if count > 0 => points.notice("its linked list is broken, so every reading in it is read".into()),
            _ => {}
        }
        if points.names.iter().any(|name| name == IDENTITY) {
            let why = "point into DART's state vector, so they can be used only with the members' predictions";
            points.notice(format!("the readings named `{IDENTITY}` {why}"));
        }
        predicted.values.resize(count * predicted.members, f64::NAN);
        points.predicted = (predicted.members > 0).then_some(predicted);
        Ok(points)
    }
}

fn begins_record(line: &str) -> bool {
    line.strip_prefix("OBS").is_some_and(|key| key.trim_ascii().parse::<u64>().is_ok())
}
