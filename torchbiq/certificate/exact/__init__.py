"""Checks a certificate in integers and fractions. Read `claims` first; it rests on `polynomial` and `integers`."""
