//! Broken members, repeated readings, amounts and angles.

use super::three::*;
use super::*;

#[test]
fn a_broken_member_is_named_before_anything_changes() {
    let sound: Vec<f64> = normals(12 * 200, 1).iter().map(|z| 285.0 + z).collect();
    let of = |spoil: &dyn Fn(usize, f64) -> f64, settings: &str| {
        let mut u = sound.clone();
        (0..200).for_each(|n| u[7 * 200 + n] = spoil(n, u[7 * 200 + n]));
        let outcome = in_memory(&mut u, &[("x", 200)], "variable,x,value,sd\nu,1,286,1\n", &options(settings));
        assert_eq!(outcome.is_err(), u[..200] == sound[..200]);
        outcome.map_or_else(|refusal| refusal.to_string(), |analysed| analysed.summary.warnings.concat())
    };
    assert_eq!(of(&|_, x| x + 4.0, ""), "");
    assert!(of(&|_, x| x - 273.15, "").contains("member 7: `u` is about 1"));
    assert!(of(&|n, x| if n < 100 { x } else { 0.0 }, "").contains("member 7: `u` is 0"));
    assert!(of(&|n, x| if n < 100 { x } else { f64::NAN }, "").contains("member 7: `u` is missing"));
    assert!(of(&|n, _| sound[n], "").contains("copies of each other: ensemble, member 0, and ensemble, member 7"));
    assert_eq!(of(&|_, x| x - 273.15, "filter.check_members=false"), "");
}

#[test]
fn skewed_ensembles_and_control_runs_are_not_refused() {
    for (seed, members) in (0..60).zip([3, 5, 8, 20].into_iter().cycle()) {
        let [shared, own] = [normals(members, seed), normals(members * 20, 100 + seed)];
        let z = |n: usize| shared[n / 20] + 0.1 * own[n];
        let kinds: [&dyn Fn(usize) -> f64; 5] = [
            &|n| (3.0 * z(n)).exp(),
            &|n| z(n).max(0.0),
            &|n| if n < 20 { 0.0 } else { own[n] },
            &|n| 1e3 + z(n),
            &|n| (n as f64 % 20.0 / 4.0 - 2.0 + z(n)).clamp(0.0, 1.0),
        ];
        for kind in kinds {
            let mut u: Vec<f64> = (0..members * 20).map(kind).collect();
            in_memory(&mut u, &[("x", 20)], "variable,x,value,sd\nu,1,1,1\n", &options("filter.localization=3"))
                .unwrap();
        }
    }
}

#[test]
fn what_rests_on_zero_stays_above_it() {
    let least = |floor: f64, settings: &str| {
        let mut u: Vec<f64> = normals(20 * 30, 1).iter().map(|z| z.max(floor)).collect();
        in_memory(&mut u, &[("x", 30)], "variable,x,value,sd\nu,1,0,0.1\n", &options(settings)).unwrap();
        u.into_iter().fold(f64::INFINITY, f64::min)
    };
    assert!(least(0.0, "") == 0.0 && least(0.0, "state.u.min=none") < 0.0 && least(-1e-9, "") < -1e-3);
    let of = |name: &str| {
        let attribute = format!("standard_name={name}");
        analysed(
            &[("x", 2)],
            &[],
            &[("q", &["x"], &[1.5, 5.0], &attribute)],
            "variable,x,value,sd\nq,1,0,1\n",
            UNTAPERED,
        )
        .unwrap()
        .means[0][0]
    };
    assert!(of("specific_humidity") == 0.0 && of("tendency_of_specific_humidity") < -0.9);
}

#[test]
fn a_repeated_row_counts_once() {
    let of = |rows: &str, keys: &str| {
        let table = format!("variable,x,station,value,sd\n{rows}");
        analysed(&[("x", 2)], &[], &[("t", &["x"], &[10.0; 2], "")], &table, &format!("{UNTAPERED} {keys}")).unwrap()
    };
    let same = of("t,0,a,13,1\nt,0,a,13,1\n", "");
    assert_near(same.means[0][0], 11.5);
    assert!(same.summary.left_out["duplicate"] == 1 && same.warns("repeats"));
    for kept in [of("t,0,a,13,1\nt,0,a,13,1\n", "observations.repeats=keep"), of("t,0,a,13,1\nt,0,b,13,1\n", "")] {
        assert_near(kept.means[0][0], 12.0);
        assert!(kept.warns("(1 in all)"));
    }
}

#[test]
fn an_angle_is_read_and_updated_across_north() {
    // The cells' members are −12 to 4, and 0 to 16.
    let mut u = [348.0, 0.0, 356.0, 8.0, 4.0, 16.0];
    let table = "variable,x,value,sd\nu,0.5,354,8\n";
    in_memory(&mut u, &[("x", 2)], table, &options("state.u.period=360 filter.localization=none filter.inflation=1"))
        .unwrap();
    let step = 8.0 / 2_f64.sqrt();
    u.into_iter()
        .zip([352.0 - step, 364.0 - step, 352.0, 4.0, 352.0 + step, 4.0 + step])
        .for_each(|(found, expected)| assert_near(found, expected));
}

#[test]
fn cf_s_sea_mask_counts_for_the_sea_s_variables_alone() {
    let sea: Coordinate = ("sea", &["lat", "lon"], &[1.0, 1.0, 0.0, 1.0, 1.0, 0.0], "standard_name=sea_binary_mask");
    let fields: [Coordinate; 2] =
        [("t", &["lat", "lon"], &[50.0, 50.0, 0.0, 50.0, 50.0, 0.0], ""), ("air", &["lat", "lon"], &[9.0; 6], "")];
    let table = "variable,lat,lon,value,sd\nt,0,1.1,52,1\n";
    let found = analysed(&[("lat", 2), ("lon", 3)], &[PLANE[0], PLANE[1], sea], &fields, table, UNTAPERED).unwrap();
    assert_near(found.means[0][0], 51.0);
    assert_near(found.means[1][2], 10.0);
}
