//! Parses expressions and equations. An expression is a flat list, so a long sum needs no stack.

use super::tokens::{Token, tokens};
use super::{MAX_DEPTH, Parsed, Span, refuse};
use crate::model::program::Binary;
use crate::model::{AXES, Update};

/// One operation. Its operands are the positions of earlier terms.
#[derive(Clone, Debug)]
pub enum Term<'a> {
    Number(f64),
    /// With what stands between its square brackets, if it has any.
    Name {
        name: &'a str,
        indices: Vec<Expression<'a>>,
    },
    /// `sum` or `mean`: over every axis, or `along` one index.
    Sum {
        mean: bool,
        term: Expression<'a>,
        along: Option<usize>,
    },
    /// `lag` or `last`, whose arguments are not read as they stand now.
    Recall(&'a str, Vec<Expression<'a>>),
    Call(&'a str, Vec<usize>),
    Negate(usize),
    Binary(Binary, usize, usize),
    Relation(Relation, usize, usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Relation {
    Less,
    Greater,
    AtMost,
    AtLeast,
    Equal,
    Unequal,
    And,
    Or,
}

const COMPARISONS: [(char, Relation); 6] = [
    ('<', Relation::Less),
    ('>', Relation::Greater),
    ('≤', Relation::AtMost),
    ('≥', Relation::AtLeast),
    ('≡', Relation::Equal),
    ('≠', Relation::Unequal),
];

/// Where an expression stands, as far as that changes its meaning.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    Plain,
    /// A channel's `sd`, in which `value` is the reading.
    Reading,
    /// Between square brackets, where an index letter stands for itself.
    Index,
    /// Within a sum over every axis, where a field needs no index.
    Total,
}

/// The letters of indices, which are known by their positions here.
pub const LETTERS: [&str; AXES] = ["i", "j", "k"];

pub fn letter(name: &str) -> Option<usize> {
    LETTERS.iter().position(|&letter| letter == name)
}

/// As in `[i, j]`, or nothing for no axes.
pub fn brackets(axes: usize) -> String {
    if axes == 0 { String::new() } else { format!("[{}]", LETTERS[..axes].join(", ")) }
}

/// Terms in evaluation order. The last is the whole.
pub type Expression<'a> = Vec<(Term<'a>, Span)>;

#[derive(Debug)]
pub struct Equation<'a> {
    pub name: &'a str,
    /// The left side.
    pub span: Span,
    /// Those that follow the name in square brackets.
    pub letters: Vec<usize>,
    /// `None` for a helper.
    pub update: Option<Update>,
    pub right: Expression<'a>,
}

/// Every name that an expression reads, in its indices and sums too, with where it stands.
pub fn names<'a>(expression: &Expression<'a>) -> Vec<(&'a str, Span)> {
    let of_term = |(term, span): &(Term<'a>, Span)| match term {
        Term::Name { name, indices } => indices.iter().flat_map(names).chain([(*name, span.clone())]).collect(),
        Term::Sum { term, .. } => names(term),
        // A channel's name is none of the model's.
        Term::Recall(name, arguments) => arguments.iter().skip(usize::from(*name == "last")).flat_map(names).collect(),
        _ => Vec::new(),
    };
    expression.iter().flat_map(of_term).collect()
}

const FORMS: &str = "an equation starts as `dx/dt =`, `dx[i]/dt =`, `next x =` or `helper =`";
const DECIMAL_COMMA: &str = "write a number with a decimal point and no commas, as in `1250.5`";

pub fn expression(text: &str) -> Parsed<Expression<'_>> {
    let mut parser = Parser::new(text)?;
    let expression = parser.right_side()?;
    while parser.eat(Token::Break) {}
    if parser.peek() == Token::End { Ok(expression) } else { refuse(&parser.span(), "only one expression goes here") }
}

pub fn equations(text: &str) -> Parsed<Vec<Equation<'_>>> {
    let mut parser = Parser::new(text)?;
    let mut found = Vec::new();
    loop {
        while parser.eat(Token::Break) {}
        if parser.peek() == Token::End {
            return Ok(found);
        }
        found.push(parser.equation()?);
    }
}

/// Takes `[i, j]` out of the left side of an equation. The letters must differ.
fn take_letters(left: &mut Vec<Token>) -> Option<Vec<usize>> {
    let open = left.iter().position(|&token| token == Token::Symbol('['))?;
    let close = left.iter().position(|&token| token == Token::Symbol(']'))?;
    let mut letters = Vec::new();
    for index in left.get(open + 1..close)?.split(|&token| token == Token::Symbol(',')) {
        let &[Token::Name(name)] = index else { return None };
        letters.push(letter(name).filter(|new| !letters.contains(new))?);
    }
    left.drain(open..=close);
    Some(letters)
}

struct Parser<'a> {
    text: &'a str,
    tokens: Vec<(Token<'a>, Span)>,
    at: usize,
    depth: usize,
    terms: Expression<'a>,
}

impl<'a> Parser<'a> {
    /// Drops the line ends that cannot end an equation: those beside an operator or a bracket's inside.
    fn new(text: &'a str) -> Parsed<Self> {
        let mut kept: Vec<(Token, Span)> = Vec::new();
        for (token, span) in tokens(text)? {
            let last = kept.last().map(|last| last.0);
            match (last, token) {
                (None | Some(Token::Break), Token::Break) => continue,
                (Some(Token::Symbol(c)), Token::Break) if !")]".contains(c) => continue,
                (Some(Token::Break), Token::Symbol(c)) if !"([=".contains(c) => drop(kept.pop()),
                _ => {}
            }
            kept.push((token, span));
        }
        Ok(Self { text, tokens: kept, at: 0, depth: 0, terms: Vec::new() })
    }

    fn peek(&self) -> Token<'a> {
        self.tokens[self.at].0
    }

    fn span(&self) -> Span {
        self.tokens[self.at].1.clone()
    }

    /// From `start` to the end of the last token taken.
    fn since(&self, start: usize) -> Span {
        start..self.tokens[self.at - 1].1.end
    }

    fn eat(&mut self, token: Token) -> bool {
        let found = self.peek() == token;
        self.at += usize::from(found);
        found
    }

    fn push(&mut self, term: Term<'a>, span: Span) -> usize {
        self.terms.push((term, span));
        self.terms.len() - 1
    }

    fn equation(&mut self) -> Parsed<Equation<'a>> {
        use Token::{Name, Symbol};
        let start = self.span().start;
        let ends = |token: &Token| matches!(token, Symbol('=') | Token::Break | Token::End);
        let mut left: Vec<Token> = self.tokens[self.at..].iter().map(|t| t.0).take_while(|t| !ends(t)).collect();
        self.at += left.len();
        let span = if left.is_empty() { self.span() } else { self.since(start) };
        let letters = take_letters(&mut left).unwrap_or_default();
        let (name, update) = match left[..] {
            [Name(name)] => (name, None),
            [Name("next"), Name(name)] => (name, Some(Update::Map)),
            [Name("d"), Name(name), Symbol('/'), Name("dt")]
            | [Name("d"), Symbol('('), Name(name), Symbol(')'), Symbol('/'), Name("dt")] => (name, Some(Update::Rate)),
            [Name(name), Symbol('/'), Name("dt")] if name.len() > 1 && name.starts_with('d') => {
                (&name[1..], Some(Update::Rate))
            }
            _ if left.contains(&Symbol('[')) => {
                let forms = "the indices on the left are `[i]`, `[i, j]` or `[i, j, k]`";
                return refuse(&span, format!("{forms}; a field's `boundary` sets its ends"));
            }
            _ => return refuse(&span, FORMS),
        };
        if !self.eat(Symbol('=')) {
            return refuse(&span, format!("this has no `=`; {FORMS}"));
        }
        Ok(Equation { name, span, letters, update, right: self.right_side()? })
    }

    fn right_side(&mut self) -> Parsed<Expression<'a>> {
        self.whole()?;
        match self.peek() {
            Token::Break | Token::End => Ok(std::mem::take(&mut self.terms)),
            _ => self.leftover(),
        }
    }

    /// The mistake of a token that follows a whole expression.
    fn leftover<T>(&self) -> Parsed<T> {
        let span = self.span();
        let before = &self.text[self.tokens[self.at - 1].1.clone()];
        let found = &self.text[span.clone()];
        let message = match self.peek() {
            Token::Symbol(',') if self.in_number() => DECIMAL_COMMA.into(),
            Token::Symbol('=') => {
                "a second `=`; put each equation on a line of its own, and finish the one before. To compare, write `==`".into()
            }
            Token::Symbol(')' | ']') => format!("this `{found}` has no bracket to close"),
            Token::Symbol(',' | '[') => format!("`{found}` cannot follow `{before}`"),
            _ => format!("an operator is missing; for a product, write `{before} * {found}`"),
        };
        refuse(&span, message)
    }

    /// Whether the next token has a digit on either side, as a decimal comma does.
    fn in_number(&self) -> bool {
        let after_number = matches!(self.tokens[self.at - 1].0, Token::Number(_));
        let span = self.span();
        let digit = |c: char| c.is_ascii_digit();
        after_number && self.text[..span.start].ends_with(digit) && self.text[span.end..].starts_with(digit)
    }

    fn whole(&mut self) -> Parsed<usize> {
        self.joined(("or", '∨', Relation::Or), |parser| parser.joined(("and", '∧', Relation::And), Self::comparison))
    }

    /// The word is an operator only where no name can stand, so it stays free as a name.
    fn joined(
        &mut self,
        (word, symbol, relation): (&'static str, char, Relation),
        operand: fn(&mut Self) -> Parsed<usize>,
    ) -> Parsed<usize> {
        let start = self.span().start;
        let mut left = operand(self)?;
        while self.eat(Token::Name(word)) || self.eat(Token::Symbol(symbol)) {
            self.eat(Token::Break);
            let right = operand(self)?;
            left = self.push(Term::Relation(relation, left, right), self.since(start));
        }
        Ok(left)
    }

    /// `a < x < b` is `a < x and x < b`.
    fn comparison(&mut self) -> Parsed<usize> {
        let start = self.span().start;
        let mut left = self.sum()?;
        let mut all = None;
        while let Some(&(_, relation)) = COMPARISONS.iter().find(|(symbol, _)| self.eat(Token::Symbol(*symbol))) {
            let right = self.sum()?;
            let link = self.push(Term::Relation(relation, left, right), self.since(start));
            all = Some(all.map_or(link, |all| self.push(Term::Relation(Relation::And, all, link), self.since(start))));
            left = right;
        }
        Ok(all.unwrap_or(left))
    }

    fn sum(&mut self) -> Parsed<usize> {
        self.chain([('+', Binary::Add), ('-', Binary::Sub)], Self::product)
    }

    fn product(&mut self) -> Parsed<usize> {
        self.chain([('*', Binary::Mul), ('/', Binary::Div)], Self::signed)
    }

    fn chain(&mut self, operators: [(char, Binary); 2], operand: fn(&mut Self) -> Parsed<usize>) -> Parsed<usize> {
        let start = self.span().start;
        let mut left = operand(self)?;
        while let Some(&(_, op)) = operators.iter().find(|(symbol, _)| self.eat(Token::Symbol(*symbol))) {
            let right = operand(self)?;
            left = self.push(Term::Binary(op, left, right), self.since(start));
        }
        Ok(left)
    }

    /// A sign binds less tightly than a power: `-x^2` is `-(x^2)`. Every recursion passes through here.
    fn signed(&mut self) -> Parsed<usize> {
        if self.depth > MAX_DEPTH {
            return refuse(&self.span(), format!("this is nested over {MAX_DEPTH} deep; name its parts as helpers"));
        }
        self.depth += 1;
        let start = self.span().start;
        let term = if self.eat(Token::Symbol('+')) {
            self.signed()?
        } else if self.eat(Token::Symbol('-')) {
            let operand = self.signed()?;
            self.push(Term::Negate(operand), self.since(start))
        } else {
            let base = self.atom()?;
            if self.eat(Token::Symbol('^')) {
                let exponent = self.signed()?;
                self.push(Term::Binary(Binary::Pow, base, exponent), self.since(start))
            } else {
                base
            }
        };
        self.depth -= 1;
        Ok(term)
    }

    fn atom(&mut self) -> Parsed<usize> {
        let token = self.peek();
        let span = self.span();
        self.at += 1;
        match token {
            Token::Number(value) => Ok(self.push(Term::Number(value), span)),
            Token::Symbol('(') => self.enclosed(')', &span),
            Token::Name(name) => {
                let open = self.span();
                if self.eat(Token::Symbol('(')) {
                    if name == "sum" || name == "mean" {
                        let sum = self.summed(name, &open)?;
                        return Ok(self.push(sum, self.since(span.start)));
                    }
                    if name == "lag" || name == "last" {
                        let arguments = self.list(')', &open)?;
                        return Ok(self.push(Term::Recall(name, arguments), self.since(span.start)));
                    }
                    let arguments = self.arguments(&open)?;
                    return Ok(self.push(Term::Call(name, arguments), self.since(span.start)));
                }
                let indices = if self.eat(Token::Symbol('[')) { self.list(']', &open)? } else { Vec::new() };
                Ok(self.push(Term::Name { name, indices }, self.since(span.start)))
            }
            Token::Symbol('[') => refuse(&span, "square brackets hold an index; group with `(` and `)`"),
            Token::Symbol(_) => {
                refuse(&span, format!("a number or a name is missing before `{}`", &self.text[span.clone()]))
            }
            Token::Break | Token::End => refuse(&span, "the expression ends too soon: a number or a name is missing"),
        }
    }

    fn enclosed(&mut self, close: char, open: &Span) -> Parsed<usize> {
        let inner = self.whole()?;
        self.close(close, open).map(|()| inner)
    }

    /// An expression with a list of terms of its own.
    fn inner(&mut self) -> Parsed<Expression<'a>> {
        let outer = std::mem::take(&mut self.terms);
        self.whole()?;
        Ok(std::mem::replace(&mut self.terms, outer))
    }

    fn list(&mut self, close: char, open: &Span) -> Parsed<Vec<Expression<'a>>> {
        let mut items = vec![self.inner()?];
        while self.eat(Token::Symbol(',')) {
            items.push(self.inner()?);
        }
        self.close(close, open).map(|()| items)
    }

    fn summed(&mut self, name: &str, open: &Span) -> Parsed<Term<'a>> {
        let term = self.inner()?;
        let mut along = None;
        if self.eat(Token::Symbol(',')) {
            along = if let Token::Name(name) = self.peek() { letter(name) } else { None };
            if along.is_none() {
                let forms = format!("write `{name}(u[i, j])` for all cells, or `{name}(u[i, j], j)` for one axis");
                return refuse(&self.span(), format!("`{name}` runs over a field's cells; {forms}"));
            }
            self.at += 1;
        }
        self.close(')', open).map(|()| Term::Sum { mean: name == "mean", term, along })
    }

    fn arguments(&mut self, open: &Span) -> Parsed<Vec<usize>> {
        if self.eat(Token::Symbol(')')) {
            return Ok(Vec::new());
        }
        let mut arguments = vec![self.whole()?];
        let mut doubtful = None;
        while self.peek() == Token::Symbol(',') {
            doubtful = doubtful.or(self.in_number().then(|| self.span()));
            self.at += 1;
            arguments.push(self.whole()?);
        }
        match doubtful {
            // `max(x, 0,1)` must not be read as the largest of three.
            Some(comma) if arguments.len() > 2 => {
                refuse(&comma, format!("{DECIMAL_COMMA}; between arguments, put a space after the comma"))
            }
            _ => self.close(')', open).map(|()| arguments),
        }
    }

    fn close(&mut self, close: char, open: &Span) -> Parsed<()> {
        match self.peek() {
            token if token == Token::Symbol(close) => self.at += 1,
            Token::Symbol('=') => {
                return refuse(open, format!("this bracket is never closed; add `{close}`, or to compare write `==`"));
            }
            Token::Break | Token::End | Token::Symbol(')' | ']') => {
                return refuse(open, format!("this bracket is never closed; add `{close}`"));
            }
            _ => return self.leftover(),
        }
        Ok(())
    }
}
