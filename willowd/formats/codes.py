"""Share codes: a number that says which share is meant, and three secret words."""

import difflib
import re
import unicodedata
from contextlib import suppress

from msgspec import Struct

from capabilities.keys import Random
from willowd.errors import UserError

NUMBERS = range(1, 100)
_LENGTH = 3
_MAX_LETTERS = 40
# A number of up to this length is taken for a slip in a code.
_MAX_DIGITS = 6

# The list has 256 words, one for each value of a byte.
WORDS = re.findall(
    r"\w+",
    """
    acorn almond amber anchor angel apple apron arrow autumn bacon badger bamboo banana banjo barrel
    basket beaver bicycle biscuit blanket blossom bottle bracelet bridge broccoli bubble bucket buffalo
    butter cabbage cactus camel camera candle canoe canyon captain carpet carrot castle cheese cherry
    chimney cinnamon circus cloud clover cobra coconut coffee comet compass copper cotton cricket crystal
    cupcake curtain daisy desert diamond dinner doctor dolphin donkey dragon drum eagle elbow elephant
    engine falcon feather fiddle finger flamingo flute forest fossil fountain frog galaxy garden garlic
    ginger giraffe glacier glove gorilla granite grape guitar hammer hammock harvest hazel hedgehog helmet
    hippo honey horizon hotel iceberg igloo island ivory jacket jaguar jasmine jelly jigsaw jungle
    kangaroo kettle kingdom kitten kiwi koala ladder lagoon lantern laptop lemon leopard library lion
    lizard lobster magnet mango maple marble meadow mermaid mirror monkey mosaic motor muffin mushroom
    mustard napkin necklace needle ninja noodle nutmeg oasis ocean octopus olive onion orange orbit orchid
    ostrich otter oyster pancake panda paper parrot peanut pebble pelican pencil penguin pepper piano
    picnic pillow pirate pizza planet pony popcorn potato pretzel pumpkin puppy puzzle pyramid rabbit
    raccoon radio rainbow raisin raven ribbon river robot rocket ruby saddle salad salmon sandwich
    satellite scarf scooter shadow shovel silver skeleton snowman sofa sparrow spider spinach sponge
    squirrel stadium statue sugar summer sunset swan table teapot temple tennis thimble thunder tiger
    tiptoe toast tomato tornado tractor triangle trumpet tulip tunnel turkey turtle umbrella unicorn
    valley vanilla velvet village violin volcano waffle wagon walnut walrus whistle window winter wizard
    wolf yacht yellow zebra zipper
    """,
)


class Code(Struct, frozen=True):
    """A share code, such as 7-maple-otter-cloud."""

    number: int
    words: tuple[str, ...]

    def __str__(self) -> str:
        return "-".join((str(self.number), *self.words))


def new_code(number: int, random: Random) -> Code:
    return Code(number, tuple(WORDS[byte] for byte in random(_LENGTH)))


def looks_like_code(typed: str) -> bool:
    """Returns True if the text seems to be a code, perhaps without its number.

    A ticket begins with neither a number nor a code word, and an id is longer than a code.
    """
    first, *rest = _parts(typed) or [""]
    is_number = first.isdigit() and len(first) <= _MAX_DIGITS
    return (is_number or first in WORDS) and len("".join(rest)) <= _MAX_LETTERS


def is_whole(typed: str) -> bool:
    """Returns True if the text has at least as many parts as a complete code."""
    return len(_parts(typed)) > _LENGTH


def is_valid(typed: str) -> bool:
    with suppress(UserError):
        return bool(parse_code(typed))
    return False


def parse_code(typed: str) -> Code:
    """Parses a typed code, or raises `UserError`.

    Unknown words are refused here, so that a typo does not use up one of the few attempts.
    """
    number, *words = _parts(typed) or [""]
    if not (looks_like_code(typed) and number.isdigit()) or len(words) != _LENGTH:
        raise UserError("a code is a number and three words, as in 7-maple-otter-cloud; give all of it")
    if int(number) not in NUMBERS:
        raise UserError(
            f"a code begins with a number from {NUMBERS[0]} to {NUMBERS[-1]}, not {number}; check that part"
        )
    for word in words:
        if word not in WORDS:
            near = difflib.get_close_matches(word, WORDS, 1)
            advice = f"is it '{near[0]}'?" if near else "ask for it again"
            raise UserError(f"no code has the word '{word}'; {advice}")
    return Code(int(number), tuple(words))


def _parts(typed: str) -> list[str]:
    """Returns the numbers and words of a text. If a sentence holds just one code, it returns only that."""
    parts: list[str] = re.findall(r"[0-9]+|[a-z]+", unicodedata.normalize("NFKC", typed).lower())
    runs = (parts[at : at + _LENGTH + 1] for at, part in enumerate(parts[:-_LENGTH]) if part.isdigit())
    found = {tuple(run) for run in runs if all(word in WORDS for word in run[1:])}
    return list(found.pop()) if len(found) == 1 else parts
