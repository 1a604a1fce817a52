//! Parameters as text and on the wire, and the sizes that follow from them.

use crate::{
    msgpack,
    schemes::cbcpir::{BaseField, Params, Variant, scanner},
};

#[test]
fn names_and_custom_forms_survive_text_and_the_wire() {
    let custom = BaseField::ALL.map(|field| format!("{field}:n=12,k=6,s=3,v=1"));
    let names = Params::TABLE.map(|(name, _)| name.to_owned());
    for text in names.iter().chain(&custom) {
        let params: Params = text.parse().unwrap();
        assert_eq!(params.to_string(), *text);
        assert_eq!(
            msgpack::decode::<Params>(&msgpack::encode(&params)).unwrap(),
            params
        );
    }
    assert_eq!("p32:v=4, s=6, k=60, n=120".parse(), Ok(Params::default()));
    for variant in Variant::ALL {
        assert_eq!(variant.to_string().parse(), Ok(variant));
    }
    assert!("HHW".parse::<Variant>().is_err());
}

#[test]
fn the_papers_sets_are_within_the_limits() {
    for (_, p) in Params::TABLE {
        assert_eq!(Params::new(p.field(), p.n(), p.k(), p.s(), p.v()), Ok(p));
    }
}

#[test]
fn senseless_parameters_are_refused_with_the_reason() {
    for (text, reason) in [
        ("", "use one of gf32-a"),
        ("gf32", "use one of gf32-a"),
        ("p31:n=12,k=6,s=3,v=1", "fields gf32, gf2-16"),
        ("p32:n=12,k=6,s=3", "once each"),
        ("p32:n=12,k=6,s=3,v=1,v=1", "once each"),
        ("p32:n=12,k=6,s=3,v=-1", "once each"),
        ("p32:n=12,k=6,s=3,w=1", "once each"),
        ("p32:n=12,k=0,s=3,v=1", "k must be"),
        ("p32:n=12,k=12,s=3,v=1", "k must be"),
        ("p32:n=12,k=6,s=3,v=0", "v must be"),
        ("p32:n=12,k=6,s=3,v=3", "v must be"),
        ("p32:n=12,k=6,s=65,v=1", "at most 64"),
        ("p32:n=18446744073709551615,k=6,s=3,v=1", "at most 4096"),
        ("p61:n=1000,k=6,s=3,v=1", "at most 524288"),
    ] {
        let message = text.parse::<Params>().unwrap_err().to_string();
        assert!(message.contains(reason), "{text}: {message}");
        assert!(msgpack::decode::<Params>(&msgpack::encode(text)).is_err());
    }
    for halves in [0, 3] {
        assert!(scanner(Params::default(), halves).is_err());
    }
}

#[test]
fn a_query_has_delta_times_2ns_symbols_a_column_and_an_answer_2ns_a_row() {
    // δ, ns, and the bits of a symbol as data and on the wire.
    let figures = [
        (50, 3200, 5, 5),
        (100, 3200, 5, 5),
        (100, 1200, 16, 16),
        (120, 720, 31, 32),
        (100, 500, 32, 32),
        (200, 600, 60, 61),
    ];
    for ((name, params), (delta, ns, data, wire)) in Params::TABLE.into_iter().zip(figures) {
        for halves in [1, 2] {
            let sizes = scanner(params, halves).unwrap().sizes();
            let row_bits = usize::from(halves) * ns * wire;
            assert_eq!(sizes.answer_row * 8, row_bits, "{name}");
            assert_eq!(sizes.query_column * 8, delta * row_bits, "{name}");
            assert_eq!(
                (sizes.row_bits, sizes.head),
                (delta as u64 * data, 0),
                "{name}"
            );
        }
    }
}
