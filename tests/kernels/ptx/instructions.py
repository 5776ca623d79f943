"""The instructions that the executor knows, and their numbers."""

OTHERS = ("BRA", "RET", "LD_GLOBAL", "ST_GLOBAL", "LD_SHARED", "ST_SHARED", "UNPACK")
COLLECTIVE = ("BAR", "WARP_BAR", "BFLY", "IDX", "UP", "ADD", "MIN", "MAX", "LDMATRIX", "STMATRIX")


def _arithmetic() -> dict[str, tuple[str, str]]:
    """For each opcode the types of its result and of a, b and c; and its value in C++."""
    table = {"popc.b32": ("u32 u32", "__builtin_popcount(a)"), "prmt.b32": ("u32 " * 4, "permuted(a, b, c)")}
    table |= {
        "pack.b32": ("u32 u16 u16", "u32(b) << 16 | a"),
        "pack.b64": ("u64 u32 u32", "u64(b) << 32 | a"),
    }
    order = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
    integers = [kind + size for kind in "su" for size in ("16", "32", "64")]

    def add(name: str, values: dict[str, str], types: str) -> None:
        table.update({f"{opcode}.{name}": (types, value) for opcode, value in values.items()})

    add("pred", {"mov": "a & 1", "not": "!a", "and": "a & b", "or": "a | b", "xor": "a ^ b"}, "u32 " * 3)
    for name in (*integers, "b16", "b32", "b64"):
        t, size = name.replace("b", "u"), int(name[1:])
        plain = {"mov": "a", "not": "~a", "and": "a & b", "or": "a | b", "xor": "a ^ b", "selp": "c ? a : b"}
        add(name, plain | {f"setp.{key}": f"a {sign} b" for key, sign in order.items()}, f"{t} " * 4)
        beyond = f"a >> {size - 1}" if t[0] == "s" else "0"
        shifts = {"shl": f"b < {size} ? a << b : 0", "shr": f"b < {size} ? a >> b : {beyond}"}
        add(name, shifts, f"{t} {t} u32")
    for t in integers:
        add(t, {"add": "a + b", "sub": "a - b", "mul.lo": "a * b", "mad.lo": "a * b + c"}, f"{t} " * 4)
        add(t, {"min": "a < b ? a : b", "max": "a > b ? a : b", "neg": "-a"}, f"{t} " * 3)
        add(t, {"div": "b ? __int128(a) / b : -1", "rem": "b ? __int128(a) % b : -1"}, f"{t} " * 3)
        add(t, {"bfe": "bit_field(a, b & 255, c & 255)"}, f"{t} {t} u32 u32")
        if not t.endswith("64"):
            wide = f"{t[0]}{2 * int(t[1:])}"
            add(t, {"mul.wide": f"{wide}(a) * b", "mad.wide": f"{wide}(a) * b + c"}, f"{wide} {t} {t} {wide}")
        for to in (*integers, "f32", "f64"):
            add(t, {f"cvt.rn.{to}" if to[0] == "f" else f"cvt.{to}": "a"}, f"{to} {t}")
    for t in ("f32", "f64"):
        rounded = {"add": "a + b", "sub": "a - b", "mul": "a * b"}
        values = rounded | {f"{key}.rn": value for key, value in rounded.items()}
        values |= {"div.rn": "a / b", "fma.rn": "std::fma(a, b, c)", "neg": "-a", "abs": "std::abs(a)"}
        add(t, values | {"min": "lesser(a, b)", "max": "-lesser(-a, -b)"}, f"{t} " * 4)
        for key, sign in order.items():
            tests = {key: f"a == a && b == b && a {sign} b", f"{key}u": f"a != a || b != b || a {sign} b"}
            add(t, {f"setp.{test}": value for test, value in tests.items()}, f"u32 {t} {t}")
        table[f"selp.{t}"] = table[f"selp.b{t[1:]}"]
    single = {
        "fma.rn.ftz": "flushed(std::fma(flushed(a), flushed(b), flushed(c)))",
        "cvt.rmi.ftz.f32": "std::floor(flushed(a))",
        "div.rn.ftz": "flushed(flushed(a) / flushed(b))",
        "div.full": "rough(a / b)",
        "div.approx": "rough(a * flushed(1 / b))",
        "ex2.approx": "a == 0 ? 1 : rough(std::exp2(a))",
        "sqrt.approx.ftz": "rough(std::sqrt(flushed(a)))",
        "rsqrt.approx.ftz": "rough(1 / std::sqrt(f64(flushed(a))))",
    }
    add("f32", single, "f32 " * 4)
    return table


ARITHMETIC = _arithmetic()
CODES = {name: code for code, name in enumerate((*OTHERS, *COLLECTIVE, *ARITHMETIC))}
