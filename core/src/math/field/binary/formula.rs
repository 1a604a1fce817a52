//! Writes a field's product as few products of bits, at compile time.
//!
//! A product in a small field is a sum of products of parities of its operands: 13 for GF(2⁵) by
//! Montgomery's formula for five terms, and 9 for GF(2⁴) by Karatsuba's twice.
//!
//! GF(2¹⁶) and GF(2³²) contain GF(2⁴). Over it, a symbol is a polynomial in `x` of `m` = 4 or 8
//! terms, and a product follows from its values at `2m − 1` *points* of GF(2⁴). That makes 63 and
//! 135 products of bits, where the schoolbook has 256 and 1,024.

use super::product;

/// The modulus that [`GF32`] is for.
pub(super) const GF32_MODULUS: u64 = 0b10_0101;

/// For each product of bits: the bits of either operand whose parity it takes, and the bits of the
/// result that it is added to.
type Products = &'static [(u8, u8)];

const GF32: Products = &[
    (0b00001, 0b11000),
    (0b00010, 0b10010),
    (0b01000, 0b00100),
    (0b10000, 0b01111),
    (0b00011, 0b10011),
    (0b11000, 0b00110),
    (0b10001, 0b00011),
    (0b01101, 0b11010),
    (0b10110, 0b10100),
    (0b11011, 0b01101),
    (0b10111, 0b00001),
    (0b11101, 0b00010),
    (0b11111, 0b11101),
];

/// The modulus that [`GF16`] is for.
const GF16_MODULUS: u64 = 0b1_0011;

const GF16: Products = &[
    (0b0001, 0b1111),
    (0b0010, 0b1101),
    (0b0100, 0b1001),
    (0b1000, 0b0001),
    (0b0011, 0b1010),
    (0b1100, 0b1110),
    (0b0101, 0b1100),
    (0b1010, 0b1011),
    (0b1111, 0b1000),
];

/// The most bits that a symbol's values at all points have. Each is a *plane* of a matrix.
const MAX_PLANES: usize = 60;

/// A product as products in a small field, one at each point.
pub struct Formula {
    /// The bits of a value in the small field.
    pub(super) bits: usize,
    pub(super) products: Products,
    /// The bits of the values at all points, one point after another.
    pub(super) planes: usize,
    /// For each plane, the bits of a symbol whose parity it is.
    pub(super) evaluate: [u64; MAX_PLANES],
    /// For each bit of a symbol, the planes of a product whose parity it is.
    pub(super) interpolate: [u64; MAX_PLANES],
}

impl Formula {
    /// For GF(2⁵), which is its own small field.
    pub(super) const fn direct(modulus: u64) -> Self {
        assert!(modulus == GF32_MODULUS);
        let (mut identity, mut bit) = ([0; MAX_PLANES], 0);
        while bit < 5 {
            identity[bit] = 1 << bit;
            bit += 1;
        }
        Self {
            bits: 5,
            products: GF32,
            planes: 5,
            evaluate: identity,
            interpolate: identity,
        }
    }

    /// For a field whose degree is a multiple of four.
    pub(super) const fn over_gf16(modulus: u64) -> Self {
        let degree = modulus.ilog2() as usize;
        let points = degree as u64 / 2 - 1;
        let root = gf16_root(modulus);

        // The symbols rootⁱ·xʲ are a basis, and their values are known.
        let (mut symbols, mut values) = ([0; MAX_PLANES], [0; MAX_PLANES]);
        let mut n = 0;
        while n < degree {
            let (coefficient, j) = (1 << (n % 4), n as u64 / 4);
            symbols[n] = product(embed(coefficient, root, modulus), 1 << j, modulus);
            let mut point = 0;
            while point < points {
                let value = product(coefficient, power(point, j, GF16_MODULUS), GF16_MODULUS);
                values[n] |= value << (4 * point);
                point += 1;
            }
            n += 1;
        }

        let (mut weights, mut plane) = ([0; MAX_PLANES], 0);
        while plane < 4 * points {
            let basis = lagrange(plane / 4, points, root, modulus);
            weights[plane as usize] = product(basis, power(root, plane % 4, modulus), modulus);
            plane += 1;
        }
        Self {
            bits: 4,
            products: GF16,
            planes: plane as usize,
            evaluate: transpose(solve(symbols, values, degree)),
            interpolate: transpose(weights),
        }
    }
}

const fn power(mut base: u64, mut exponent: u64, modulus: u64) -> u64 {
    let mut power = 1;
    while exponent != 0 {
        if exponent & 1 == 1 {
            power = product(power, base, modulus);
        }
        (base, exponent) = (product(base, base, modulus), exponent >> 1);
    }
    power
}

/// A root of [`GF16_MODULUS`]. Raising to the power `(q − 1)/15` lands in the subfield.
const fn gf16_root(modulus: u64) -> u64 {
    let mut seed = 2;
    loop {
        let root = power(seed, ((1 << modulus.ilog2()) - 1) / 15, modulus);
        if embed(GF16_MODULUS, root, modulus) == 0 {
            return root;
        }
        seed += 1;
    }
}

/// The value at `root` of a polynomial over GF(2), which takes GF(2⁴) into the large field.
const fn embed(polynomial: u64, root: u64, modulus: u64) -> u64 {
    match polynomial {
        0 | 1 => polynomial,
        _ => product(embed(polynomial >> 1, root, modulus), root, modulus) ^ polynomial & 1,
    }
}

/// The polynomial in `x` that is one at `point` and zero at the other `points`, as a symbol.
const fn lagrange(point: u64, points: u64, root: u64, modulus: u64) -> u64 {
    const X: u64 = 0b10;
    let (mut above, mut below, mut other) = (1, 1, 0);
    while other < points {
        if other != point {
            above = product(above, X ^ embed(other, root, modulus), modulus);
            below = product(below, point ^ other, GF16_MODULUS);
        }
        other += 1;
    }
    product(
        above,
        embed(power(below, 14, GF16_MODULUS), root, modulus),
        modulus,
    )
}

/// What the linear map that takes the first `count` of `from` to those of `to` makes of each bit.
const fn solve(
    mut from: [u64; MAX_PLANES],
    mut to: [u64; MAX_PLANES],
    count: usize,
) -> [u64; MAX_PLANES] {
    let mut bit = 0;
    while bit < count {
        let mut pivot = bit;
        while from[pivot] >> bit & 1 == 0 {
            pivot += 1;
        }
        from.swap(bit, pivot);
        to.swap(bit, pivot);
        let mut row = 0;
        while row < count {
            if row != bit && from[row] >> bit & 1 == 1 {
                from[row] ^= from[bit];
                to[row] ^= to[bit];
            }
            row += 1;
        }
        bit += 1;
    }
    to
}

const fn transpose(rows: [u64; MAX_PLANES]) -> [u64; MAX_PLANES] {
    let (mut columns, mut entry) = ([0; MAX_PLANES], 0);
    while entry < MAX_PLANES * MAX_PLANES {
        let (row, column) = (entry / MAX_PLANES, entry % MAX_PLANES);
        columns[column] |= (rows[row] >> column & 1) << row;
        entry += 1;
    }
    columns
}
