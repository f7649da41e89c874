//! Lines of text, from bytes in any usual encoding and with any kind of line end.

use std::io::{self, BufRead, Read};

use encoding_rs::{Decoder, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::files::limits;
use crate::files::source::{Format, Source, Stream, unreadable};

/// A stream of lines. Where nothing tells the encoding, bytes that are not UTF-8 are Windows-1252.
pub struct Lines {
    stream: Box<dyn Stream>,
    /// For an encoding that was marked or asked for.
    decoder: Option<Decoder>,
    /// A piece of the stream, and how much of it is used.
    chunk: Vec<u8>,
    used: usize,
    ended: bool,
    after_return: bool,
    raw: Vec<u8>,
    /// The number of the last line that was read, from 1.
    pub number: u64,
    /// The encoding of the lines so far.
    pub encoding: &'static Encoding,
}

impl Lines {
    pub fn open(source: &Source, asked: Option<&'static Encoding>) -> Result<Self, String> {
        let head = source.head(64)?;
        let (known, mark) = match Encoding::for_bom(&head) {
            Some((encoding, mark)) => (Some(encoding).filter(|&e| e != UTF_8), mark),
            None => (asked.or_else(|| unmarked_utf16(&head)), 0),
        };
        let mut stream = source.open()?;
        io::copy(&mut stream.by_ref().take(mark as u64), &mut io::sink()).map_err(unreadable)?;
        Ok(Self {
            stream,
            decoder: known.map(Encoding::new_decoder_without_bom_handling),
            chunk: Vec::new(),
            used: 0,
            ended: false,
            after_return: false,
            raw: Vec::new(),
            number: 0,
            encoding: known.unwrap_or(UTF_8),
        })
    }

    /// Replaces `line` with the next one, without its end. False when there are no more.
    pub fn next(&mut self, line: &mut String) -> Result<bool, String> {
        self.raw.clear();
        line.clear();
        loop {
            let rest = &self.chunk[self.used..];
            if rest.is_empty() {
                if !self.ended {
                    self.refill().map_err(unreadable)?;
                    continue;
                } else if self.raw.is_empty() {
                    return Ok(false);
                }
                break;
            }
            if std::mem::take(&mut self.after_return) && rest[0] == b'\n' {
                self.used += 1;
                continue;
            }
            let end = rest.iter().position(|&b| b == b'\n' || b == b'\r');
            self.raw.extend_from_slice(&rest[..end.unwrap_or(rest.len())]);
            if let Some(end) = end {
                self.after_return = rest[end] == b'\r';
                self.used += end + 1;
                break;
            }
            self.used = self.chunk.len();
            limits::within(&format!("line {}", self.number + 1), self.raw.len() as u64, limits::ROW_BYTES as u64)?;
        }
        self.number += 1;
        match std::str::from_utf8(&self.raw) {
            Ok(text) => line.push_str(text),
            Err(_) => {
                self.encoding = WINDOWS_1252;
                for chunk in self.raw.utf8_chunks() {
                    line.push_str(chunk.valid());
                    line.push_str(&WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0);
                }
            }
        }
        Ok(true)
    }

    fn refill(&mut self) -> io::Result<()> {
        let input = self.stream.fill_buf()?;
        let input = &input[..input.len().min(1 << 14)];
        self.chunk.clear();
        self.used = 0;
        self.ended = input.is_empty();
        let mut taken = input.len();
        match &mut self.decoder {
            None => self.chunk.extend_from_slice(input),
            Some(decoder) => {
                self.chunk.resize(3 * input.len() + 16, 0);
                let (_, read, written, _) = decoder.decode_to_utf8(input, &mut self.chunk, self.ended);
                self.chunk.truncate(written);
                taken = read;
            }
        }
        self.stream.consume(taken);
        Ok(())
    }
}

/// UTF-16 with no byte-order mark shows by the zero beside each Latin letter.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let zeros = |side: usize| head.chunks_exact(2).filter(|pair| pair[side] == 0 && pair[1 - side] != 0).count();
    [(UTF_16BE, 0), (UTF_16LE, 1)].into_iter().find(|&(_, side)| 4 * zeros(side) > head.len()).map(|(e, _)| e)
}

/// All of a text file, with its line ends made `\n`.
pub fn whole_text(source: &Source) -> Result<String, String> {
    if source.format()? != Format::Text {
        return Err("this is a data file, not text; give a table with `--obs`".into());
    }
    let mut lines = Lines::open(source, None)?;
    let mut line = String::new();
    let mut text = String::new();
    while lines.next(&mut line)? {
        // Western words have their accents apart. A run of them is another script in its own code page.
        let code = lines.raw.split(|&b| b == b'#').next().unwrap_or_default();
        let dense = |w: &[u8]| w.iter().filter(|&&b| !b.is_ascii() && b != 0xa0).count() >= 4;
        let strays: usize = code.utf8_chunks().map(|chunk| chunk.invalid().len()).sum();
        if strays > 1 && code.windows(5).any(dense) {
            return Err(format!(
                "line {}: the encoding is not UTF-8 or Windows-1252; save the file as UTF-8",
                lines.number
            ));
        }
        text.push_str(&line);
        text.push('\n');
    }
    Ok(text)
}
