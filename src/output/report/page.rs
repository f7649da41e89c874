//! The HTML around the charts. Text reaches the page only through [`escape`].

/// The most characters of one name or message that the page shows.
const LONGEST: usize = 1000;

/// The browser may load nothing and run nothing, whatever the page holds.
const POLICY: &str = "default-src 'none'; img-src data:; style-src 'unsafe-inline'";

/// Text as HTML that shows just that text, in an element or a quoted attribute.
pub fn escape(text: &str) -> String {
    let mut html = String::with_capacity(text.len().min(LONGEST));
    for (n, c) in text.chars().enumerate() {
        match c {
            _ if n == LONGEST => return html + "…",
            '&' => html.push_str("&amp;"),
            '<' => html.push_str("&lt;"),
            '>' => html.push_str("&gt;"),
            '"' => html.push_str("&quot;"),
            '\'' => html.push_str("&#39;"),
            c if c.is_control() => html.push(' '),
            c => html.push(c),
        }
    }
    html
}

/// A count with its thousands apart.
pub fn count(n: u64) -> String {
    if n < 1000 { n.to_string() } else { format!("{},{:03}", count(n / 1000), n % 1000) }
}

/// A chart with its caption, as HTML.
pub struct Figure(pub String);

#[derive(Clone, Copy)]
pub enum Tone {
    Good,
    Warning,
    Failure,
}

pub struct Page(String);

impl Page {
    pub fn new(title: &str) -> Self {
        let title = escape(title);
        let style = include_str!("style.css");
        Self(format!(
            "<!doctype html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"{POLICY}\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>\n{style}</style>\n</head>\n<body>\n<h1>{title}</h1>\n"
        ))
    }

    /// A row of labelled values.
    pub fn facts<'a>(&mut self, facts: impl IntoIterator<Item = (&'a str, String)>) {
        let fact = |(label, value): (&str, String)| {
            format!("<div><dt>{}</dt><dd>{}</dd></div>", escape(label), escape(&value))
        };
        self.0 += &format!("<dl>{}</dl>\n", facts.into_iter().map(fact).collect::<String>());
    }

    /// A sentence that stands out. What it has between backticks is set as code.
    pub fn notice(&mut self, tone: Tone, text: &str) {
        let class = match tone {
            Tone::Good => "good",
            Tone::Warning => "warning",
            Tone::Failure => "failure",
        };
        let part = |(n, part): (usize, &str)| if n % 2 == 1 { format!("<code>{part}</code>") } else { part.into() };
        let html: String = escape(text).split('`').enumerate().map(part).collect();
        self.0 += &format!("<p class=\"notice {class}\">{html}</p>\n");
    }

    pub fn section(&mut self, heading: &str, explanation: &str) {
        self.0 += &format!("<h2>{}</h2>\n", escape(heading));
        self.remark(explanation);
    }

    pub fn remark(&mut self, text: &str) {
        self.0 += &format!("<p class=\"remark\">{}</p>\n", escape(text));
    }

    /// Says so when only `shown` of the `all` things are.
    pub fn omitted(&mut self, shown: usize, all: usize, things: &str) {
        if shown < all {
            self.remark(&format!("The first {shown} of {} {things} are shown.", count(all as u64)));
        }
    }

    /// Each row starts with its name.
    pub fn table(&mut self, heads: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
        let heads: String = heads.iter().map(|head| format!("<th>{}</th>", escape(head))).collect();
        self.0 += &format!("<div class=\"wide\"><table>\n<tr>{heads}</tr>\n");
        for row in rows {
            let cells: String = row.iter().map(|cell| format!("<td>{}</td>", escape(cell))).collect();
            self.0 += &format!("<tr>{cells}</tr>\n");
        }
        self.0 += "</table></div>\n";
    }

    /// Figures side by side, as many as fit.
    pub fn figures(&mut self, figures: impl IntoIterator<Item = Figure>) {
        self.group("class=\"figures\"", figures);
    }

    /// Figures in rows of `columns`.
    pub fn matrix(&mut self, columns: usize, figures: impl IntoIterator<Item = Figure>) {
        self.group(&format!("class=\"matrix\" style=\"--columns:{columns}\""), figures);
    }

    /// Groups of figures, of which one shows at a time: at first the `chosen`. A page has one such set.
    pub fn steps(&mut self, steps: Vec<(String, Vec<Figure>)>, chosen: usize) {
        self.0 += "<div class=\"steps\">\n";
        for (n, (label, figures)) in steps.into_iter().enumerate() {
            let checked = if n == chosen { " checked" } else { "" };
            let label = escape(&label);
            self.0 += &format!(
                "<input type=\"radio\" name=\"step\" id=\"step{n}\"{checked}><label for=\"step{n}\">{label}</label>"
            );
            self.figures(figures);
        }
        self.0 += "</div>\n";
    }

    fn group(&mut self, attributes: &str, figures: impl IntoIterator<Item = Figure>) {
        self.0 += &format!("<div {attributes}>\n");
        self.0.extend(figures.into_iter().map(|figure| figure.0));
        self.0 += "</div>\n";
    }

    pub fn finish(self) -> String {
        format!("{}<footer>Made by unifilter {}</footer>\n</body>\n</html>\n", self.0, env!("CARGO_PKG_VERSION"))
    }
}
