//! Readings of expressions.

use super::*;

#[test]
fn a_linear_expression_gets_the_kalman_update() {
    let [mut t, mut b] = [normals(30, 1), normals(30, 2)];
    let sum: Vec<f64> = t.iter().zip(&b).map(|(t, b)| 2.0 * t - b).collect();
    let table = ReadingTable::columns(&["2 * t - b"], &[("value", &[1.0]), ("sd", &[0.5])]).unwrap();
    let mut ensemble = Ensemble::new(&[("member", 30)]).unwrap();
    ensemble.add_f64("t", &["member"], &mut t).unwrap().add_f64("b", &["member"], &mut b).unwrap();
    let analysed = ensemble.analyse(&table, None, &options("filter.inflation=1")).unwrap();
    assert!(analysed.readings_csv().contains("\n2 * t - b,1.0,0.5,"));
    let [mean, sd] = of_members(&sum);
    let gain = sd * sd / (sd * sd + 0.25);
    let found = of_members(&t.iter().zip(&b).map(|(t, b)| 2.0 * t - b).collect::<Vec<_>>());
    assert!(
        (found[0] - mean - gain * (1.0 - mean)).abs() < 1e-12 && (found[1] - sd * (1.0 - gain).sqrt()).abs() < 1e-12
    );
}

#[test]
fn a_curved_reading_gives_the_exact_posterior() {
    type Curve = fn(f64) -> f64;
    let cases: [(&str, Curve, f64, f64); 3] =
        [("atan(u)", f64::atan, 1.1, 0.05), ("exp(u)", f64::exp, 6.0, 0.5), ("u^3", |u| u.powi(3), -3.0, 0.5)];
    for (text, curve, value, sd) in cases {
        let mut u: Vec<f64> = normals(400, 3).iter().map(|z| 1.5 * z).collect();
        let [m, s] = of_members(&u);
        let table = format!("variable,value,sd\n{text},{value},{sd}");
        assert_eq!(in_memory(&mut u, &[], &table, &options("filter.inflation=1")).unwrap().summary.swept, 1);
        let density = |x: f64| (-0.5 * (((x - m) / s).powi(2) + ((curve(x) - value) / sd).powi(2))).exp();
        let moment = |k: i32| (-9000..9000).map(|n| f64::from(n) / 1e3).map(|x| x.powi(k) * density(x)).sum::<f64>();
        let mean = moment(1) / moment(0);
        let spread = (moment(2) / moment(0) - mean * mean).sqrt();
        let found = of_members(&u);
        let is_near = (found[0] - mean).abs() < 0.25 * spread && (found[1] / spread - 1.0).abs() < 0.2;
        assert!(is_near, "{text}: {found:?}, not {mean} {spread}");
    }
}

#[test]
fn a_wrong_expression_is_refused_and_one_without_a_value_is_left_out() {
    let analyse = |text: &str| {
        in_memory(&mut normals(20, 1), &[], &format!("variable,value,sd\nu,0,1\n{text},1,1"), &options(""))
    };
    for (text, words) in
        [("u + w", "`w`"), ("2 * 3", "reads no variable"), ("u * t", "no variable `t`"), ("(u", "`(u`")]
    {
        let message = analyse(text).err().unwrap().to_string();
        assert!(message.starts_with("observations, line 3") && message.contains(words), "{message}");
    }
    let summary = analyse("log(u)").unwrap().summary;
    assert_eq!((summary.used, summary.left_out["undefined"]), (1, 1));
}
