//! Makes a picture small enough to embed hundreds of.

use std::io::Cursor;
use std::path::PathBuf;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use image::codecs::jpeg::JpegEncoder;
use image::{DynamicImage, ImageBuffer, ImageDecoder, ImageReader, Rgb, RgbImage};
use zune_png::PngDecoder;
use zune_png::zune_core::bytestream::ZCursor;
use zune_png::zune_core::options::DecoderOptions;

/// The longer side in pixels and the JPEG quality, from the best that is tried to the worst.
const SIZES: [(u32, u8); 5] = [(160, 70), (160, 50), (128, 45), (96, 40), (48, 40)];
const MOST_BYTES: usize = 4000;
/// Of a file, and of a PNG's pixels.
const LARGEST: usize = 256 << 20;

pub enum Picture {
    File(PathBuf),
    Bytes(Vec<u8>),
}

/// A data URL. `None` if the picture cannot be read.
pub fn thumbnail(picture: Picture) -> Option<String> {
    let bytes = match picture {
        Picture::Bytes(bytes) => bytes,
        Picture::File(path) => {
            // A pipe or a device may never end.
            path.metadata()
                .ok()
                .filter(|file| file.is_file() && file.len() <= LARGEST as u64)?;
            std::fs::read(path).ok()?
        }
    };
    let whole = if bytes.starts_with(b"\x89PNG") {
        decode_png(&bytes)
    } else {
        decode(&bytes)
    }?;
    let shrink = |picture: &DynamicImage, side: u32| {
        picture.thumbnail(side.min(picture.width()), side.min(picture.height()))
    };
    let small = shrink(&whole, SIZES[0].0);
    let encode = |(side, quality)| {
        let mut jpeg = Vec::new();
        JpegEncoder::new_with_quality(&mut jpeg, quality)
            .encode_image(&on_white(&shrink(&small, side)))
            .ok()?;
        (jpeg.len() <= MOST_BYTES)
            .then(|| format!("data:image/jpeg;base64,{}", BASE64_STANDARD.encode(jpeg)))
    };
    SIZES.into_iter().find_map(encode)
}

/// Turned upright, as cameras ask.
fn decode(bytes: &[u8]) -> Option<DynamicImage> {
    let mut decoder = ImageReader::new(Cursor::new(bytes))
        .with_guessed_format()
        .ok()?
        .into_decoder()
        .ok()?;
    let orientation = decoder
        .orientation()
        .ok()
        .filter(|_| decoder.total_bytes() <= LARGEST as u64)?;
    let mut picture = DynamicImage::from_decoder(decoder).ok()?;
    picture.apply_orientation(orientation);
    Some(picture)
}

fn decode_png(bytes: &[u8]) -> Option<DynamicImage> {
    let mut decoder = PngDecoder::new_with_options(
        ZCursor::new(bytes),
        DecoderOptions::default().png_set_strip_to_8bit(true),
    );
    decoder.decode_headers().ok()?;
    let (width, height) = decoder
        .dimensions()
        .filter(|(width, height)| 4 * width * height <= LARGEST)?;
    let width = width as u32;
    let height = height as u32;
    let values = decoder.decode_raw().ok()?;
    match decoder.colorspace()?.num_components() {
        1 => ImageBuffer::from_raw(width, height, values).map(DynamicImage::ImageLuma8),
        2 => ImageBuffer::from_raw(width, height, values).map(DynamicImage::ImageLumaA8),
        3 => ImageBuffer::from_raw(width, height, values).map(DynamicImage::ImageRgb8),
        _ => ImageBuffer::from_raw(width, height, values).map(DynamicImage::ImageRgba8),
    }
}

/// JPEG has no transparency.
fn on_white(picture: &DynamicImage) -> RgbImage {
    let pixels = picture.to_rgba8();
    RgbImage::from_fn(pixels.width(), pixels.height(), |x, y| {
        let [red, green, blue, alpha] = pixels.get_pixel(x, y).0.map(u16::from);
        Rgb([red, green, blue].map(|value| (255 - (255 - value) * alpha / 255) as u8))
    })
}
