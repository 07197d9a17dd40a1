"""An order counts where the prompt asks for it, and not where it describes the problem."""

import pytest

from vlnorm_rewards.reading.order import asks_for_order

ASKS = [
    "Find the roots of $x^2-8x+12$, and list them in decreasing order.",
    "Find the roots of $x^2-8x+12$ in increasing order.",
    "What are the roots of $x^2-8x+12$, from least to greatest?",
    "In increasing order, what are the roots?",
    "In ascending order, list the roots.",
    "Find the roots. (In increasing order.)",
    "Find the roots. Your answer should be in increasing order.",
    "Find the roots. The roots must be listed in increasing order.",
    "Give your answers in increasing order. Find the roots of $x^2-8x+12$.",
    "Find the roots. Enter them in increasing order, separated by commas.",
    "Find all $x$ such that $x^2=4$, in increasing order.",
    "Find all $x$ for which $f(x)$ is zero, listed in increasing order, separated by commas.",
    "Find all primes that divide 30 in increasing order.",
    "List all $x$ such that $x^2=4$ in increasing order.",
    "If $x^2=4$, list the values of $x$ in **increasing order**.",
    "Let $f(x)=x^2-4$. Find the roots and sort them.",
    "Find $a$, $b$ and $c$, in that order.",
    "Give the width and the height, in that order.",
    "Find the two roots, with the smaller one on the left, in increasing order.",
    "Give the roots, with the smallest first.",
    "Put 0.5, 0.25 and 0.3 in order.",
    "Write the numbers 3.5, 1.25, 2 in order from least to greatest.",
    "Arrange the following in\nincreasing order:\n$3, 2, 5$",
    "The numbers $a, b, c$ are in increasing order. Find them, and list them in decreasing order.",
    "Solve the problem.\n\nList the roots in increasing order.\n\nPlease reason step by step, and box your answer.",
    "User: List the roots in increasing order. Show your work in <think> tags.\nAssistant: Let me solve this.",
    "Can you list the roots in increasing order?",
    "A pen costs $3 and a book costs $5. List the prices of two, three and four pens in increasing order.",
]
DESCRIBES = [
    "The numbers $k, 2k^2, 3k^2+4$ are written in increasing order and are equally spaced. Find all values of $k$.",
    "The numbers $p, q, r$, in that order, form an arithmetic sequence. Find all possible values of $p$.",
    "Find all values of $k$. The numbers $k, 2k^2, 7$ are in increasing order.",
    "Find all $k$ such that $k, 2k^2, 7$ are in increasing order.",
    "Find all $k$ such that $k, 2k^2, 7$, in that order, form a geometric sequence.",
    "Find all $k$ for which $k$, $2k$ and $7$ form a geometric sequence, in that order.",
    "Find all $k$ if 1, k, 9 form a geometric sequence in increasing order.",
    "Find all two-digit squares whose digits are in increasing order.",
    "Find all two-digit squares with digits in increasing order.",
    "If $k, 2k^2, 7$ are in increasing order, what are the possible values of $k$?",
    "When the divisors of $n$ are listed from least to greatest, the third is 4. Which $n$ are possible?",
    "In increasing order, the sides of a triangle are $3, x, 7$. Find all integer values of $x$.",
    "Arrange the digits of $n$ in descending order to get $m$. Find all possible values of $m-n$.",
    "Sort the scores. What are the possible medians?",
    "Write the divisors in increasing order, and find all possible values of the third.",
    "We list the divisors in increasing order. Give all possible values of the third.",
    "The list of scores in ascending order is $1, x, 5$. Enter all possible values of $x$.",
    "A pentagon has sides 1, 2, 3, 4 and 5, though not necessarily in that order. Find all possible lengths of $AE$.",
    "Ann answers the questions in increasing order of difficulty. Find all possible scores.",
    "Order of addends is important. Give all possible counts.",
]


@pytest.mark.parametrize("prompt", ASKS + DESCRIBES)
def test_only_a_request_makes_the_order_count(prompt):
    assert asks_for_order(prompt) == (prompt in ASKS)
