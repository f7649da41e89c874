//! A method with settings of its own, as in `aug-enkf:members=1000:inflation=1.02`.

use std::str::FromStr;

use crate::error::suggestion;
use crate::filter::MethodKind;

#[derive(Clone, Debug, PartialEq)]
pub struct Entrant {
    /// As the user wrote it.
    pub label: String,
    /// Dotted keys of the experiment, all under `filter`, so that every entrant sees the same data.
    pub overrides: Vec<(String, String)>,
}

impl FromStr for Entrant {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const FORM: &str = "write a method and any settings of `filter`, as in `letkf:members=20:inflation=1.05`";
        let mut parts = text.split(':').map(str::trim);
        let method = parts.next().unwrap_or_default();
        let names = MethodKind::ALL.map(MethodKind::name);
        if method.contains('=') {
            return Err(format!("a comma starts the next method; {FORM}"));
        }
        if !names.contains(&method) {
            return Err(format!("the methods are {}.{}", names.join(", "), suggestion(method, names)));
        }
        let mut overrides = vec![("filter.method".into(), method.into())];
        for part in parts {
            let (key, value) = part.split_once('=').ok_or(FORM)?;
            let key = key.trim().trim_start_matches("filter.");
            if key.contains('.') || key == "method" {
                return Err(format!("`{key}` cannot differ between methods, so give it with `--set`; {FORM}"));
            }
            overrides.push((format!("filter.{key}"), value.trim().into()));
        }
        Ok(Self { label: text.trim().into(), overrides })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_go_under_filter() {
        let entrant: Entrant = " letkf:members=7: filter.inflation = 1.04".parse().unwrap();
        let pairs: Vec<String> = entrant.overrides.iter().map(|(key, value)| format!("{key}={value}")).collect();
        assert_eq!(pairs, ["filter.method=letkf", "filter.members=7", "filter.inflation=1.04"]);
    }

    #[test]
    fn mistakes_are_explained() {
        let cases =
            [("letfk", "`letkf`?"), ("members=5", "comma"), ("ensf:20", "members=20"), ("ensf:model.dt=1", "--set")];
        for (text, hint) in cases {
            assert!(text.parse::<Entrant>().unwrap_err().contains(hint), "{text}");
        }
    }
}
