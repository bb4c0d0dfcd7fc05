//! Years of renewals, on a clock of the test's own.

use std::time::{Duration, SystemTime};

use rcgen::{CertificateParams, DnType, KeyPair, date_time_ymd};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::ParsedCertificate;
use shoal_api::tls::{Facts, facts, fingerprint, provider, roots};
use shoal_crds::Tls;
use shoal_operator::certificates::{Certificates, Keyring, Offer, Tended};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap()
}

fn fresh() -> Certificates {
    let keyring = Keyring::generate(vec!["localhost".into()], &Tls::default().renewal, now()).unwrap();
    Certificates::new(keyring, |_| None)
}

/// As the next operator finds them.
fn restored(certificates: &Certificates, at: Duration) -> Certificates {
    let files = certificates.files();
    let stored = |name: &str| files.get(name).cloned();
    Certificates::new(Keyring::restore(stored, vec!["localhost".into()], at).unwrap(), stored)
}

fn tend(certificates: &mut Certificates, nodes_follow: bool, at: Duration) -> Tended {
    let trust = nodes_follow.then(|| fingerprint(certificates.keyring.bundle().as_bytes()));
    certificates.tend(&Tls::default(), &Offer::default(), trust, at).unwrap()
}

fn is_trusted(certificate: &str, ca: &str, at: Duration) -> bool {
    let der = CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap();
    let (parsed, roots) = (ParsedCertificate::try_from(&der).unwrap(), roots(ca.as_bytes()).unwrap());
    let algorithms = provider().signature_verification_algorithms.all;
    verify_server_cert_signed_by_trust_anchor(
        &parsed,
        &roots,
        &[],
        UnixTime::since_unix_epoch(at),
        algorithms,
    )
    .is_ok()
}

#[test]
fn for_twelve_years_a_ca_file_of_two_months_ago_verifies_certificates_with_months_to_spare() {
    let (mut certificates, mut steps, start) = (fresh(), Vec::new(), now());
    let mut bundles = vec![certificates.keyring.bundle(); 3];
    for turn in 1..12 * 365 / 20 {
        let at = start + DAY * 20 * turn;
        let Tended { verdict, renewed } = tend(&mut certificates, true, at);
        assert!(verdict.holds, "{verdict:?}");
        if let Some((step, _)) = renewed.filter(|(reason, _)| reason.starts_with("Ca")) {
            steps.push(step);
            certificates = restored(&certificates, at);
        }
        bundles.push(certificates.keyring.bundle());
        let (stale, later) = (&bundles[bundles.len() - 4], at + DAY * 150);
        assert!(is_trusted(&certificates.serving().certificate, stale, later), "turn {turn}");
        assert!(is_trusted(&certificates.keyring.node().certificate, stale, later), "turn {turn}");
        assert!(facts(&certificates.keyring.bundle()).unwrap().not_after > later, "turn {turn}");
    }
    assert_eq!(steps, ["CaAdded", "CaSwitched", "CaRetired"].repeat(2));
}

#[test]
fn nodes_that_never_reload_hold_a_renewal_back_until_the_ca_is_about_to_expire() {
    let mut certificates = fresh();
    let (old, due) = (certificates.keyring.bundle(), now() + DAY * 5 * 366);
    let end = facts(&old).unwrap().not_after;
    assert_eq!(tend(&mut certificates, false, due).renewed.unwrap().0, "CaAdded");
    assert_eq!(tend(&mut certificates, false, end - DAY * 8).verdict.reason, "RenewalHeld");
    assert!(is_trusted(&certificates.keyring.node().certificate, &old, end));
    assert_eq!(tend(&mut certificates, false, end - DAY * 6).renewed.unwrap().0, "CaSwitched");
}

#[test]
fn a_node_certificate_is_kept_only_if_it_is_whole_and_from_this_ca() {
    let original = fresh();
    let issued = original.keyring.node();
    let damaged = shoal_operator::pki::Issued { key: "damaged".into(), ..issued.clone() };
    for (found, kept) in [(issued, true), (damaged, false), (fresh().keyring.node(), false)] {
        let mut keyring = restored(&original, now()).keyring;
        keyring.keep_node(found.clone());
        assert_eq!(keyring.node().certificate == found.certificate, kept);
    }
}

#[test]
fn a_supplied_certificate_counts_only_within_its_dates_and_outlives_the_operator() {
    let (key, mut params) = (KeyPair::generate().unwrap(), CertificateParams::default());
    // From 2050 on, a year is written with four digits.
    (params.not_before, params.not_after) = (date_time_ymd(2024, 2, 29), date_time_ymd(2100, 3, 1));
    params.distinguished_name.push(DnType::CommonName, "rapports-é");
    let certificate = params.self_signed(&key).unwrap();
    let [not_before, not_after] = [1_709_164_800, 4_107_542_400].map(Duration::from_secs);
    let expected = Facts { not_before, not_after, common_name: Some("rapports-é".into()) };
    assert_eq!(Facts::of(certificate.der()), Some(expected));
    for index in 0..certificate.der().len() {
        assert_eq!(Facts::of(&certificate.der()[..index]), None);
        let mut flipped = certificate.der().to_vec();
        flipped[index] ^= 0xff;
        let _must_not_panic = Facts::of(&flipped);
    }

    let spec = Tls { secret_name: Some("own".into()), ..Tls::default() };
    let offer = Offer::read(&spec, |wanted| match &*wanted.key {
        "tls.crt" => Ok(certificate.pem().into()),
        "tls.key" => Ok(key.serialize_pem().into()),
        _ => Err("absent".into()),
    });
    for (at, says) in
        [(not_before - DAY, "not valid before 2024-02-29"), (not_after + DAY, "expired at 2100-03-01")]
    {
        let mut certificates = fresh();
        let verdict = certificates.tend(&spec, &offer, None, at).unwrap().verdict;
        assert!(!verdict.holds && verdict.message.contains(says), "{verdict:?}");
        assert_ne!(certificates.serving().certificate, certificate.pem());
    }

    let mut certificates = fresh();
    assert!(certificates.tend(&spec, &offer, None, now()).unwrap().verdict.holds);
    let mut next = restored(&certificates, now());
    let gone = Offer::read(&spec, |_| Err("there is no such Secret".into()));
    assert!(!next.tend(&spec, &gone, None, now()).unwrap().verdict.holds);
    assert_eq!((next.serving().certificate, next.ca_for_clients()), (certificate.pem(), None));
}
