import numpy as np
import pytest

from gputrack import InputError
from gputrack.io.annotations import read_boxes, read_mot, read_truth
from gputrack.io.replay import Replay


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(
    "text",
    [
        "1.5,2,30,40",
        "\r\n1.5\t2\t30\t40\r\n\r\n",
        " 1.5  2 30 40 \nNaN NaN NaN NaN",
        "1,5;2;30;40",
        "1,5 2 30 40",
        "My boxes\nHEIGHT,Width,y,x\n40,30,2,1.5",
        "# x1 y1 x2 y2\n1.5 2 31.5 42",
        "# by hand, 2 of 3\n#,x,y,w,h\n7,1.5,2,30,40\n# 1,2,3,4",
        "1.5,2,30,40,a;b\tc|d",
        "x1,y1,x2,y2\n1.5,2,31.5,42",
        "1.5,2,31.5,2,31.5,42,1.5,42",
    ],
)
def test_all_spellings_give_one_box(text, encoding, tmp_path):
    (tmp_path / "a").write_bytes(text.encode(encoding))
    assert read_boxes(tmp_path / "a")[0].tolist() == [[1.5, 2, 31.5, 42]]


@pytest.mark.parametrize(
    "row",
    [
        "1,2,3",
        "1,2,x,4",
        "1,2,0,4",
        "1,5,2,3,4",
        "1,234;2;3;4",
        "#N/A,2,3,4",
        '1,2,3,4,"a',
        "1e99,2,3,4",
        "1.200;2,5;3;4",
        "NaN,2,3,4",
    ],
)
def test_a_bad_row_is_named(row, tmp_path):
    (tmp_path / "a").write_text(f"1,2,3,4\n\n{row}")
    with pytest.raises(InputError, match="a, line 3"):
        read_boxes(tmp_path / "a")


def test_detections_become_zero_based(tmp_path):
    (tmp_path / "a").write_text("3,-1,11,21,5,6,0.5,-1,-1,-1\n1,-1,1,1,2,2,1,-1,-1,-1")
    found = Replay(tmp_path / "a")
    assert [found(k).tolist() for k in range(3)] == [[[0, 0, 2, 2, 1]], [], [[10, 20, 15, 26, 0.5]]]


def test_one_sure_decimal_comma_settles_the_rest(tmp_path):
    (tmp_path / "a").write_text("7,125;2;1;1\n1;2,5;1;1")
    assert read_boxes(tmp_path / "a")[0][:, :2].tolist() == [[7.125, 2], [1, 2.5]]


def test_truth_keeps_a_row_for_each_frame(tmp_path):
    (tmp_path / "a").write_text("11\t21\t5\t6\nNaN,NaN,NaN,NaN\nnan\n3,1,5,3,3,5,1,3\n")
    expected = np.array([[10, 20, 15, 26], [np.nan] * 4, [np.nan] * 4, [0, 0, 4, 4]])
    np.testing.assert_array_equal(read_truth(tmp_path / "a"), expected)
    np.testing.assert_array_equal(read_truth(tmp_path / "a", origin=0), expected + 1)


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("", "no boxes"),
        ("1,2,3,4\n0", "line 2 has one"),
        ("1,2,3,4\n,,,\n1,2,3,4", "line 2 has empty"),
        ("frame,x,y,w,h\n1,1,2,3,4\n3,1,2,3,4", "line 3 is not frame 2"),
    ],
)
def test_bad_truth_is_refused(text, why, tmp_path):
    (tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match=why):
        read_truth(tmp_path / "a")


def test_empty_cells_around_truth_are_no_frames(tmp_path):
    (tmp_path / "a").write_text(";;;\nx;y;w;h\n;;;\n1;1;3;4\n\n2;1;3;4\n;;;\n")
    assert read_truth(tmp_path / "a").tolist() == [[0, 0, 3, 4], [1, 0, 4, 4]]


def test_a_last_row_that_is_cut_short_is_refused(tmp_path):
    (tmp_path / "a").write_text("1,-1,1,1,20,40,0.5,-1,-1,-1\n2,-1,1,1,20,4")
    with pytest.raises(InputError, match="line 2 lacks the score"):
        read_mot(tmp_path / "a")


def test_our_own_csv_counts_from_zero(tmp_path):
    (tmp_path / "a").write_text("frame,id,x,y,w,h,score,status,label\n3,7,1,2,3,4,0.5,TRACKING,")
    assert read_mot(tmp_path / "a").tolist() == [[3, 7, 1, 2, 4, 6, 0.5]]


@pytest.mark.parametrize(("given", "used"), [((93, -0.5, 7), [1, 0.6, 0.8]), ((-1, -1), [1, 1])])
def test_scores_that_are_no_probabilities_keep_their_order(given, used, tmp_path):
    (tmp_path / "a").write_text("".join(f"1,-1,1,1,5,5,{score}\n" for score in given))
    with pytest.warns(UserWarning, match="ranks"):
        assert Replay(tmp_path / "a")(0)[:, 4] == pytest.approx(used)


@pytest.mark.parametrize(("every", "runs"), [(1, [4, 9, 14]), (5, [4, 9, 14]), (7, [4, 14])])
def test_a_file_of_every_fifth_frame_misses_nothing_between(every, runs, tmp_path):
    (tmp_path / "a").write_text("".join(f"{5 * k},-1,1,1,5,5,1\n" for k in range(1, 10)))
    found = Replay(tmp_path / "a", every)
    assert {k: len(found(k)) for k in range(15) if found(k) is not None} == dict.fromkeys(runs, 1)
