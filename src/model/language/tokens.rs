//! Splits text into tokens, forgiving the symbols that come with a paste from a paper.

use super::{MAX_TEXT, Parsed, Span, refuse};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Token<'a> {
    Number(f64),
    Name(&'a str),
    /// One of `+ - * / ^ ( ) [ ] , =`, or of `< > ≤ ≥ ≡ ≠ ∧ ∨` for the relations.
    Symbol(char),
    /// A line's end, or `;`.
    Break,
    End,
}

const SUPERSCRIPTS: &str = "⁰¹²³⁴⁵⁶⁷⁸⁹";

/// The symbols that are typed as two characters.
const PAIRS: [(&str, char); 7] =
    [("**", '^'), ("<=", '≤'), (">=", '≥'), ("==", '≡'), ("!=", '≠'), ("&&", '∧'), ("||", '∨')];

fn starts_name(c: char) -> bool {
    c.is_alphabetic() || c == '_'
}

fn continues_name(c: char) -> bool {
    let accent = ('\u{300}'..='\u{36f}').contains(&c);
    (c.is_alphanumeric() || c == '_' || accent) && !SUPERSCRIPTS.contains(c)
}

/// Whether an expression can spell `name`.
pub fn is_name(name: &str) -> bool {
    name.starts_with(starts_name) && name.chars().all(continues_name)
}

/// The tokens of `text`. The last is `End`.
pub fn tokens(text: &str) -> Parsed<Vec<(Token<'_>, Span)>> {
    if text.len() > MAX_TEXT {
        return refuse(&(0..0), format!("the text has {} bytes, and the limit is {MAX_TEXT}", text.len()));
    }
    let mut found = Vec::new();
    let mut at = 0;
    while let Some(c) = text[at..].chars().next() {
        let rest = &text[at..];
        let run = |belongs: fn(char) -> bool| rest.find(|c| !belongs(c)).unwrap_or(rest.len());
        let pair = PAIRS.iter().find(|pair| rest.starts_with(pair.0)).map(|pair| Token::Symbol(pair.1));
        let (token, length) = match c {
            '\n' | ';' => (Some(Token::Break), 1),
            '#' => (None, run(|c| c != '\n')),
            '\u{200b}' | '\u{feff}' | '\u{2060}' => (None, c.len_utf8()),
            _ if c.is_whitespace() => (None, c.len_utf8()),
            _ if pair.is_some() => (pair, 2),
            _ if rest.strip_prefix('.').unwrap_or(rest).starts_with(|c: char| c.is_ascii_digit()) => {
                let length = number_length(rest);
                (Some(number(&rest[..length], &(at..at + length))?), length)
            }
            _ if c == '⁻' || SUPERSCRIPTS.contains(c) => {
                let length = run(|c| c == '⁻' || SUPERSCRIPTS.contains(c));
                let plain = |c| SUPERSCRIPTS.chars().zip('0'..='9').find(|pair| pair.0 == c).map_or('-', |pair| pair.1);
                let exponent: String = rest[..length].chars().map(plain).collect();
                found.push((Token::Symbol('^'), at..at + length));
                (Some(number(&exponent, &(at..at + length))?), length)
            }
            _ if starts_name(c) => {
                let length = run(continues_name);
                (Some(Token::Name(&rest[..length])), length)
            }
            _ => match symbol(c) {
                Some(plain) => (Some(Token::Symbol(plain)), c.len_utf8()),
                None => return refuse(&(at..at + c.len_utf8()), stray(c)),
            },
        };
        found.extend(token.map(|token| (token, at..at + length)));
        at += length;
    }
    found.push((Token::End, text.trim_end().len()..text.trim_end().len()));
    Ok(found)
}

fn symbol(c: char) -> Option<char> {
    match c {
        '+' | '-' | '*' | '/' | '^' | '(' | ')' | '[' | ']' | ',' | '=' | '<' | '>' | '≤' | '≥' | '≠' => Some(c),
        '−' | '–' | '—' | '‐' | '‑' => Some('-'),
        '×' | '·' | '⋅' | '∗' | '∙' => Some('*'),
        '÷' | '∕' | '⁄' => Some('/'),
        _ => None,
    }
}

/// The length of the digits, points and exponent that `text` starts with.
fn number_length(text: &str) -> usize {
    let mantissa = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let Some(exponent) = text[mantissa..].strip_prefix(['e', 'E']) else { return mantissa };
    let digits = exponent.strip_prefix(['+', '-', '−', '–']).unwrap_or(exponent);
    let rest = digits.trim_start_matches(|c: char| c.is_ascii_digit());
    if rest.len() < digits.len() { text.len() - rest.len() } else { mantissa }
}

fn number(text: &str, span: &Span) -> Parsed<Token<'static>> {
    match text.replace(['−', '–'], "-").parse::<f64>() {
        Ok(value) if value.is_finite() => Ok(Token::Number(value)),
        Ok(_) => refuse(span, "this number is too large"),
        Err(_) => refuse(span, "this is not a number; write one as in `1250.5` or `1.2505e3`"),
    }
}

fn stray(c: char) -> String {
    let advice = match c {
        '\'' | '′' | '’' | '∂' => "write a rate as `dx/dt = …`",
        '{' | '}' => "group with `(` and `)`, and index with `[` and `]`",
        '√' => "write `sqrt(…)`",
        '|' => "write `abs(…)`, or join conditions with `or`",
        '.' => "write a function or an operator without it, as in `exp(x) * y`",
        '?' => "write a condition as `if(x > 0, a, b)`",
        '&' => "join conditions with `and`",
        '!' => "write `a != b`, or `1 - (a < b)` for the opposite of a condition",
        '~' => "write a draw as in `next x = poisson(mean)`",
        '%' => "write a share as a fraction and a remainder as `mod(a, b)`, and start a comment with `#`",
        '\\' => "write plain text, not LaTeX; a line that ends in an operator goes on by itself",
        _ => "the operators are `+ - * / ^`",
    };
    format!(
        "`{}` has no meaning here; {advice}",
        if c.is_control() { c.escape_unicode().to_string() } else { c.into() }
    )
}
